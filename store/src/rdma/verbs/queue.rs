//! A reliable queue pair with a completion queue of its own.

use super::abi::{self, Plain};
use super::device::{Device, Domain, Lent};
use super::failed;
use super::library::status;
use crate::Result;
use std::ffi::CStr;
use std::io;
use std::os::fd::RawFd;
use std::ptr::{NonNull, null_mut};
use std::sync::Arc;

/// Where a completion queue announces completions to a sleeper.
struct Channel {
    device: Arc<Device>,
    raw: NonNull<abi::CompChannel>,
    descriptor: Option<Lent>,
}

impl Channel {
    fn new(device: &Arc<Device>) -> io::Result<Self> {
        let library = device.enter();
        // SAFETY: the context is open, and the channel lives until it is dropped.
        unsafe {
            let raw =
                library.created((library.ibv_create_comp_channel)(device.context.as_ptr()))?;
            let mut channel = Self { device: Arc::clone(device), raw, descriptor: None };
            channel.descriptor = Some(Lent::take(&raw mut (*raw.as_ptr()).fd)?);
            libc::fcntl(channel.fd(), libc::F_SETFL, libc::O_NONBLOCK);
            Ok(channel)
        }
    }

    fn fd(&self) -> RawFd {
        self.descriptor.as_ref().map_or(-1, Lent::refresh)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.descriptor.iter().for_each(Lent::withdraw);
        // SAFETY: its completion queue is gone.
        unsafe { (self.device.enter().ibv_destroy_comp_channel)(self.raw.as_ptr()) };
    }
}

struct CompletionQueue {
    device: Arc<Device>,
    raw: NonNull<abi::Cq>,
    channel: Option<Channel>,
}

impl CompletionQueue {
    fn new(device: &Arc<Device>, depth: u32, channel: Option<Channel>) -> io::Result<Self> {
        let (library, context) = (device.enter(), device.context.as_ptr());
        let events = channel.as_ref().map_or(null_mut(), |channel| channel.raw.as_ptr());
        channel.as_ref().map(Channel::fd);
        // SAFETY: the context and the channel outlive the queue.
        let raw =
            unsafe { (library.ibv_create_cq)(context, depth.cast_signed(), null_mut(), events, 0) };
        Ok(Self { device: Arc::clone(device), raw: library.created(raw)?, channel })
    }
}

impl Drop for CompletionQueue {
    fn drop(&mut self) {
        // SAFETY: its queue pair is gone, and every event that we took is acknowledged.
        unsafe { (self.device.enter().ibv_destroy_cq)(self.raw.as_ptr()) };
    }
}

/// A reliable queue pair that never receives: all traffic is one-sided.
pub struct QueuePair {
    qp: NonNull<abi::Qp>,
    cq: CompletionQueue,
    domain: Arc<Domain>,
    notifying: bool,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for QueuePair {}

impl QueuePair {
    /// One that posts up to `depth` work requests at a time, and can be slept on.
    pub fn active(domain: &Arc<Domain>, depth: u32) -> Result<Self> {
        let channel =
            Channel::new(&domain.device).map_err(failed("create a completion channel"))?;
        Self::new(domain, depth, Some(channel))
    }

    /// One that only answers.
    pub fn passive(domain: &Arc<Domain>) -> Result<Self> {
        Self::new(domain, 1, None)
    }

    fn new(domain: &Arc<Domain>, depth: u32, channel: Option<Channel>) -> Result<Self> {
        // When a queue pair fails, even unsignalled requests complete, so each needs an entry.
        let cq = CompletionQueue::new(&domain.device, depth, channel);
        let cq = cq.map_err(failed("create a completion queue"))?;
        let mut attributes = abi::QpInitAttr {
            send_cq: cq.raw.as_ptr(),
            recv_cq: cq.raw.as_ptr(),
            max_send_wr: depth,
            max_recv_wr: 1,
            max_send_sge: 1,
            max_recv_sge: 1,
            qp_type: abi::QPT_RC,
            ..Plain::zeroed()
        };
        let library = domain.device.enter();
        // SAFETY: the domain and the completion queue outlive the queue pair.
        let qp = unsafe { (library.ibv_create_qp)(domain.pd.as_ptr(), &raw mut attributes) };
        let qp = library.created(qp).map_err(failed("create a queue pair"))?;
        Ok(Self { qp, cq, domain: Arc::clone(domain), notifying: false })
    }

    pub(super) fn number(&self) -> u32 {
        // SAFETY: the queue pair is alive.
        unsafe { self.qp.as_ref().qp_num }
    }

    pub(super) fn modify(&self, attributes: &abi::CmQpAttr) -> io::Result<()> {
        let (library, mut converted) = (self.domain.device.enter(), abi::QpAttr::from(attributes));
        // SAFETY: the queue pair is alive.
        status(unsafe {
            (library.ibv_modify_qp)(self.qp.as_ptr(), &raw mut converted, attributes.mask)
        })
    }

    /// Posts `chain` with one doorbell.
    ///
    /// # Safety
    /// The local memory that it names must be registered, and left alone until it completes or the
    /// queue pair is dropped.
    pub(crate) unsafe fn post(&mut self, chain: &mut [(abi::SendWr, abi::Sge)]) -> io::Result<()> {
        let mut first = null_mut();
        for (request, buffer) in chain.iter_mut().rev() {
            (request.next, request.sg_list, request.num_sge) = (first, buffer, 1);
            first = request;
        }
        let (device, mut refused) = (&self.domain.device, null_mut());
        device.refresh();
        // SAFETY: the list is whole; the rest is the caller's promise.
        status(unsafe {
            ((*device.context.as_ptr()).post_send)(self.qp.as_ptr(), first, &raw mut refused)
        })
    }

    /// Takes completions, in the order of posting, without waiting.
    pub(crate) fn poll<'a>(&mut self, room: &'a mut [abi::Wc; 16]) -> io::Result<&'a [abi::Wc]> {
        let context = self.domain.device.context.as_ptr();
        // SAFETY: there is room for that many.
        let count = unsafe { ((*context).poll_cq)(self.cq.raw.as_ptr(), 16, room.as_mut_ptr()) };
        let count = usize::try_from(count).map_err(|_| io::Error::other("ibv_poll_cq failed"))?;
        Ok(&room[..count])
    }

    /// Returns a descriptor that the next completion makes readable. Completions that are already
    /// there do not, so poll once more before sleeping.
    pub(crate) fn notify(&mut self) -> io::Result<RawFd> {
        let channel = self.cq.channel.as_ref().expect("only an active queue pair completes work");
        let (device, fd) = (&self.domain.device, channel.fd());
        let (mut cq, mut unused) = (self.cq.raw.as_ptr(), null_mut());
        device.refresh();
        // SAFETY: the channel serves this one queue, and does not block.
        unsafe {
            if self.notifying
                && (device.library.ibv_get_cq_event)(
                    channel.raw.as_ptr(),
                    &raw mut cq,
                    &raw mut unused,
                ) == 0
            {
                (device.library.ibv_ack_cq_events)(cq, 1);
                self.notifying = false;
            }
            if !self.notifying {
                status(((*device.context.as_ptr()).req_notify_cq)(cq, 0))?;
                self.notifying = true;
            }
        }
        Ok(fd)
    }

    /// The library's words for a failed completion.
    pub(crate) fn describe(&self, completion: &abi::Wc) -> String {
        // SAFETY: the function returns a static string for any status.
        let text = unsafe {
            CStr::from_ptr((self.domain.device.library.ibv_wc_status_str)(completion.status))
        };
        format!("{} (vendor code {:#x})", text.to_string_lossy(), completion.vendor_err)
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        // SAFETY: we own the queue pair.
        unsafe { (self.domain.device.enter().ibv_destroy_qp)(self.qp.as_ptr()) };
    }
}
