//! What other threads can see of a worker, and how they reach it.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};

use crate::fiber::Fiber;
use crate::local::lock;
use farmem_sys::descriptors::Sheltered;
use farmem_sys::events::{self, Epoll};

/// The doorbell's token in the epoll instance. Every other token is a descriptor.
pub const DOORBELL: u64 = u64::MAX;

pub enum Message {
    Start(Fiber),
    /// Ends the park of the green thread with this number.
    Wake(usize),
}

#[repr(align(128))]
pub struct Mailbox {
    pub epoll: Epoll<'static>,
    pub doorbell: BorrowedFd<'static>,
    messages: Mutex<Vec<Message>>,
    has_mail: AtomicBool,
    /// The worker's OS thread.
    pub thread: AtomicI32,
    /// Counts the switches to a green thread and back, so it is odd while one runs.
    pub switches: AtomicU64,
    /// The green threads that were given to it, and have not ended.
    pub population: AtomicUsize,
}

/// Keeps a descriptor for good, out of the way of a program that closes all it has.
fn keep(descriptor: farmem_sys::Result<OwnedFd>) -> io::Result<BorrowedFd<'static>> {
    let number = Sheltered::new(descriptor?)?.fix();
    // SAFETY: nothing closes it.
    Ok(unsafe { BorrowedFd::borrow_raw(number) })
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        let (epoll, doorbell) = (Epoll(keep(events::epoll())?), keep(events::eventfd())?);
        epoll.add(doorbell.as_raw_fd(), libc::EPOLLIN, DOORBELL)?;
        let (messages, has_mail, thread, switches, population) = Default::default();
        Ok(Self { epoll, doorbell, messages, has_mail, thread, switches, population })
    }

    pub fn send(&self, message: Message) {
        lock(&self.messages).push(message);
        if !self.has_mail.swap(true, SeqCst) {
            events::notify(self.doorbell);
        }
    }

    pub fn receive(&self) -> Vec<Message> {
        if self.has_mail.load(SeqCst) && self.has_mail.swap(false, SeqCst) {
            std::mem::take(&mut *lock(&self.messages))
        } else {
            Vec::new()
        }
    }
}
