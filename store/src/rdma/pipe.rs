//! The data path: transfers on one connected queue pair.
//!
//! A transfer is one work request, unless the staging buffer or the device's message size is
//! smaller. All that are queued go out as one chain. Work completes in order, so one completion
//! vouches for everything before it, and few requests need to ask for one.
//!
//! Runs on the fault path: no waiting, and on a hardware card no system call.

use super::Traffic;
use super::call::slab_address;
use super::staging::{Run, Staging};
use super::verbs::abi::{self, Plain};
use super::verbs::{Device, Domain, QueuePair, Route};
use crate::link::{Command, Reply, Status, Verb};
use crate::{LaneKind, MAX_RUN_PAGES, PAGE_BYTES, Result};
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::{io, ptr};

const MAX_DEPTH: u32 = 128;
/// A long chain reports this often, so that copying out overlaps with the rest of it.
const SIGNAL_EVERY_PAGES: u32 = 32;

/// A read or write, with its slab's key.
#[derive(Clone, Copy, Debug)]
pub(super) struct Transfer {
    pub command: Command,
    pub key: u32,
}

/// Why a pipe is of no more use.
#[derive(Debug)]
pub(super) enum Failure {
    /// The server does not honour the key of one of the unfinished transfers.
    Denied,
    Other(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Other(format!("the RDMA device failed: {error}"))
    }
}

/// One posted work request.
struct Flight {
    run: Run,
    pages: u32,
}

pub(super) struct Pipe {
    /// Dropped before the staging buffer, to which it may still be writing.
    queue: QueuePair,
    staging: Staging,
    reads: u8,
    depth: usize,
    longest_pages: u32,
    /// Every unfinished transfer, in order.
    transfers: VecDeque<Transfer>,
    /// How many of them are wholly posted, and how many pages of the next.
    posted: usize,
    posted_pages: u32,
    /// Whether any came after the last attempt to post.
    has_news: bool,
    /// How many pages of the first have completed.
    landed_pages: u32,
    flights: VecDeque<Flight>,
    /// The `wr_id` of the first flight. The others count up from it.
    first_flight: u64,
    chain: Vec<(abi::SendWr, abi::Sge)>,
    /// What [`Pipe::arm`] took from the completion queue.
    early: Vec<abi::Wc>,
}

// SAFETY: the pointers in `chain` are used only within the call that sets them.
unsafe impl Send for Pipe {}

impl Pipe {
    /// Makes a queue pair, not yet connected, on a verbs context of its own.
    pub fn new(route: Route, kind: LaneKind) -> Result<Self> {
        let device = Device::open(route)?;
        let (limits, domain) = (device.limits(route)?, Domain::new(&device)?);
        let depth = limits.depth.clamp(1, MAX_DEPTH);
        let (queue, staging) = (QueuePair::active(&domain, depth)?, Staging::new(&domain, kind)?);
        let message_pages = u32::try_from(limits.message_bytes as usize / PAGE_BYTES);
        Ok(Self {
            longest_pages: message_pages.unwrap_or(MAX_RUN_PAGES).clamp(1, staging.ring.capacity()),
            queue,
            staging,
            reads: limits.reads_out,
            depth: depth as usize,
            transfers: VecDeque::new(),
            posted: 0,
            posted_pages: 0,
            has_news: false,
            landed_pages: 0,
            flights: VecDeque::new(),
            first_flight: 0,
            chain: Vec::new(),
            early: Vec::new(),
        })
    }

    /// The queue pair, and how many reads the device can have outstanding on it.
    pub fn endpoint(&self) -> (&QueuePair, u8) {
        (&self.queue, self.reads)
    }

    /// # Safety
    /// The command's buffer must stay valid until its reply, or until the pipe is dropped.
    pub unsafe fn push(&mut self, transfer: Transfer) {
        self.transfers.push_back(transfer);
        self.has_news = true;
    }

    pub fn is_idle(&self) -> bool {
        self.transfers.is_empty()
    }

    /// Ends the queue pair, and returns the commands that have had no reply.
    pub fn into_unfinished(self) -> impl DoubleEndedIterator<Item = Command> {
        self.transfers.into_iter().map(|transfer| transfer.command)
    }

    /// Posts what fits and replies to what has completed. Returns whether anything had.
    pub fn poll(&mut self, replies: &mut Vec<Reply>) -> std::result::Result<bool, Failure> {
        self.post()?;
        let before = self.first_flight;
        let mut room = [abi::Wc::zeroed(); 16];
        for index in 0..self.early.len() {
            self.complete(self.early[index], replies)?;
        }
        self.early.clear();
        for &completion in self.queue.poll(&mut room)? {
            self.complete(completion, replies)?;
        }
        self.post()?;
        Ok(self.first_flight != before)
    }

    /// Appends what to sleep on, and returns whether `poll` has work already.
    pub fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        if self.is_idle() {
            return false;
        }
        let mut room = [abi::Wc::zeroed(); 16];
        // A pipe that cannot be slept on is polled.
        let Ok(channel) = self.queue.notify() else { return true };
        let Ok(early) = self.queue.poll(&mut room) else { return true };
        watch.push((channel, libc::POLLIN));
        self.early.extend(early);
        !self.early.is_empty() || self.has_news
    }

    fn post(&mut self) -> io::Result<()> {
        let (mut traffic, mut unsignalled_pages) = (Traffic::default(), 0);
        self.chain.clear();
        while let Some((mut request, buffer, pages)) = self.next_request() {
            unsignalled_pages += pages;
            if unsignalled_pages >= SIGNAL_EVERY_PAGES {
                (request.send_flags, unsignalled_pages) = (abi::SEND_SIGNALED, 0);
                traffic.signalled += 1;
            }
            traffic.pages += u64::from(pages);
            self.chain.push((request, buffer));
        }
        self.has_news = false;
        let Some((last, _)) = self.chain.last_mut() else { return Ok(()) };
        last.send_flags = abi::SEND_SIGNALED;
        traffic.signalled += u64::from(unsignalled_pages > 0);
        // SAFETY: each run of the staging buffer belongs to its flight until that completes.
        unsafe { self.queue.post(&mut self.chain) }?;
        Traffic { work_requests: self.chain.len() as u64, doorbells: 1, ..traffic }.record();
        Ok(())
    }

    /// Stages the next piece of the next transfer, if there is room for it.
    fn next_request(&mut self) -> Option<(abi::SendWr, abi::Sge, u32)> {
        let Transfer { command, key } =
            self.transfers.get(self.posted).filter(|_| self.flights.len() < self.depth)?;
        let pages = (command.pages - self.posted_pages).min(self.longest_pages);
        let run = self.staging.ring.take(pages)?;
        let (staged, bytes) = (self.staging.address(run), pages as usize * PAGE_BYTES);
        let offset = self.posted_pages as usize * PAGE_BYTES;
        if command.verb == Verb::Write {
            // SAFETY: the caller of `push` lends the buffer, and the run is ours.
            unsafe { ptr::copy_nonoverlapping(command.buffer.add(offset), staged, bytes) };
        }
        let request = abi::SendWr {
            wr_id: self.first_flight + self.flights.len() as u64,
            opcode: if command.verb == Verb::Write {
                abi::WR_RDMA_WRITE
            } else {
                abi::WR_RDMA_READ
            },
            remote_addr: slab_address(command.handle)
                + (command.index as usize * PAGE_BYTES + offset) as u64,
            rkey: *key,
            ..Plain::zeroed()
        };
        let length = bytes.try_into().expect("a run is at most a megabyte");
        let buffer =
            abi::Sge { addr: staged.expose_provenance() as u64, length, lkey: self.staging.key() };
        self.flights.push_back(Flight { run, pages });
        self.posted_pages += pages;
        if self.posted_pages == command.pages {
            (self.posted, self.posted_pages) = (self.posted + 1, 0);
        }
        Some((request, buffer, pages))
    }

    fn complete(
        &mut self,
        completion: abi::Wc,
        replies: &mut Vec<Reply>,
    ) -> std::result::Result<(), Failure> {
        // A failure vouches for nothing, and the requests before it are simply made again.
        if completion.status != abi::WC_SUCCESS {
            return Err(self.explain(&completion));
        }
        while self.first_flight <= completion.wr_id
            && let Some(Flight { run, pages }) = self.flights.pop_front()
        {
            let command = self.transfers[0].command;
            if command.verb == Verb::Read {
                let (offset, bytes) =
                    (self.landed_pages as usize * PAGE_BYTES, pages as usize * PAGE_BYTES);
                // SAFETY: the caller of `push` lends the buffer, and the device is done with the run.
                unsafe {
                    ptr::copy_nonoverlapping(
                        self.staging.address(run),
                        command.buffer.add(offset),
                        bytes,
                    )
                };
            }
            self.staging.ring.give_back(run);
            self.first_flight += 1;
            self.landed_pages += pages;
            if self.landed_pages == command.pages {
                self.transfers.pop_front();
                (self.posted, self.landed_pages) = (self.posted - 1, 0);
                replies.push(Reply { id: command.id, status: Status::Done });
            }
        }
        Ok(())
    }

    #[cold]
    fn explain(&self, completion: &abi::Wc) -> Failure {
        if completion.status == abi::WC_REM_ACCESS_ERR {
            return Failure::Denied;
        }
        Failure::Other(format!("an RDMA transfer failed: {}", self.queue.describe(completion)))
    }
}
