//! The Transfer Engine: carries the request ring out on a lane of the store.
//!
//! Commands become jobs. The pages of many jobs travel together, but jobs take effect strictly in
//! order, so every read and prefetch sees exactly the writes before it. Two positions follow:
//!
//! - *applied*: reads are answered and prefetches are in the Loading Zone;
//! - *the ring's head*: writes are acknowledged too, and the ring may forget them.
//!
//! The sidecar runs the engine. Without a sidecar the application does, with no prefetcher. A read
//! is answered before any later write is sent, so a successor can start again at the head.

mod checks;
mod frames;
pub mod slabs;

use crate::error::system_error;
use crate::limits::{MAX_JOBS, TICK};
use crate::link::{Command, Link, Span};
use crate::prefetcher::{Prefetch, Prefetcher};
use farmem_store::{Lane, Op, Result};
use frames::Frames;
use slabs::Slabs;
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

enum Job {
    /// The command ends at this position.
    Read(Span, u64),
    /// The command follows this position.
    Write(Span, u64),
    Prefetch(Prefetch),
    /// All jobs of the commands up to this position come before this one.
    Reached(u64),
}

impl Job {
    fn span(&self) -> Span {
        match self {
            Self::Read(span, _) | Self::Write(span, _) => *span,
            Self::Prefetch(prefetch) => prefetch.span,
            Self::Reached(_) => Span { address: 0, length: 0 },
        }
    }
}

/// The only consumer of a link's requests, and the only producer of its answers.
pub struct Engine {
    link: Arc<Link>,
    frames: Frames,
    /// The end of the last command taken.
    taken: u64,
    /// Reads that end here or before were answered by a predecessor.
    answered: u64,
    applied: u64,
    /// What was applied when the current write-back began.
    flushed: u64,
    /// Jobs of the last command that have no frames yet.
    waiting: VecDeque<Job>,
    running: VecDeque<Job>,
}

impl Engine {
    /// Starts at the head of the request ring. `slabs` has the writes before the head.
    ///
    /// # Safety
    /// No other engine, in any process, works on `link` from now on.
    pub unsafe fn new(
        link: Arc<Link>,
        lane: Box<dyn Lane>,
        slabs: Slabs,
        answered: u64,
    ) -> Result<Self> {
        let frames = Frames::new(lane, slabs).map_err(|e| system_error("map buffers", &e))?;
        let head = link.requests.head();
        let (waiting, running) = (VecDeque::new(), VecDeque::new());
        let (taken, applied, flushed) = (head, head, head);
        Ok(Self { link, frames, taken, answered, applied, flushed, waiting, running })
    }

    pub fn slabs(&self) -> &Slabs {
        &self.frames.slabs
    }

    /// Does what can be done without waiting, and returns whether that was anything.
    pub fn step(&mut self, mut prefetcher: Option<&mut Prefetcher>) -> Result<bool> {
        let mut progressed = self.admit(prefetcher.as_deref_mut());
        progressed |= self.frames.poll()?;
        let is_sidecar = prefetcher.is_some();
        let mut news = self.apply(prefetcher);
        if !self.frames.is_flushing() {
            self.frames.flush(is_sidecar.then_some(&self.link.journal));
            let safe = if self.frames.is_flushing() { self.flushed } else { self.applied };
            self.flushed = self.applied;
            if safe != self.link.requests.head() {
                // SAFETY: we are the consumer, and the jobs of those commands are over.
                unsafe { self.link.requests.release(safe) };
                news = true;
            }
        }
        if news {
            // Release: pairs with the Acquire in `is_prefetched`.
            self.link.signals().applied.store(self.applied, Ordering::Release);
            self.link.signals().notify();
        }
        Ok(progressed || news)
    }

    /// Whether the application has made room or work since the last step.
    pub fn has_news(&self) -> bool {
        self.running.front().is_some_and(|job| self.is_ready(job))
            || (self.running.len() < MAX_JOBS
                && match self.waiting.front() {
                    Some(job) => self.frames.can_pin(job.span()),
                    None => self.taken != self.link.requests.tail(),
                })
    }

    /// Sleeps until the store has news or `doorbell` is readable, and says whether it is.
    pub fn sleep(&mut self, doorbell: Option<RawFd>) -> bool {
        sleep_on(&mut *self.frames.lane, doorbell)
    }

    fn admit(&mut self, mut prefetcher: Option<&mut Prefetcher>) -> bool {
        let before = (self.taken, self.running.len());
        while self.running.len() < MAX_JOBS {
            match self.waiting.pop_front() {
                Some(job) if self.frames.can_pin(job.span()) => {
                    let op = if matches!(job, Job::Write(..)) { Op::Write } else { Op::Read };
                    self.frames.pin(job.span(), op);
                    self.running.push_back(job);
                }
                Some(job) => {
                    self.waiting.push_front(job);
                    break;
                }
                None if self.take_command(prefetcher.as_deref_mut()) => {}
                None => break,
            }
        }
        before != (self.taken, self.running.len())
    }

    fn take_command(&mut self, prefetcher: Option<&mut Prefetcher>) -> bool {
        // SAFETY: we are the consumer, and have released nothing past `taken`.
        let Some((record, end)) = (unsafe { self.link.requests.after(self.taken) }) else {
            return false;
        };
        let command = Command::decode(record);
        match command {
            Command::Read(span) if end > self.answered => {
                self.waiting.push_back(Job::Read(span, end));
            }
            Command::Write(address, data) => {
                let span = Span { address, length: data.len() };
                self.waiting.push_back(Job::Write(span, self.taken));
            }
            Command::Discard(span) => self.frames.discard(span),
            _ => {}
        }
        if let Some(prefetcher) = prefetcher {
            prefetcher.observe(command, end, |found| self.waiting.push_back(Job::Prefetch(found)));
        }
        self.waiting.push_back(Job::Reached(end));
        self.taken = end;
        true
    }

    fn is_ready(&self, job: &Job) -> bool {
        self.frames.is_loaded(job.span())
            && match job {
                Job::Read(span, _) => self.link.answers.has_room(size_of::<u64>() + span.length),
                _ => true,
            }
    }

    /// Carries out the jobs that are ready, and returns whether that completed a command.
    fn apply(&mut self, mut prefetcher: Option<&mut Prefetcher>) -> bool {
        let before = self.applied;
        while self.running.front().is_some_and(|job| self.is_ready(job))
            && let Some(job) = self.running.pop_front()
        {
            match job {
                Job::Read(span, end) => {
                    let bytes = self.frames.read(span);
                    // SAFETY: we are the producer.
                    let pushed = unsafe { self.link.answers.push(&end.to_le_bytes(), bytes) };
                    pushed.expect("`is_ready` saw room");
                }
                Job::Write(span, position) => {
                    // SAFETY: we are the consumer, and release only commands that were applied.
                    let record = unsafe { self.link.requests.after(position) };
                    let (record, _) = record.expect("the command was taken");
                    self.frames.write(span, &record[record.len() - span.length..]);
                }
                Job::Prefetch(prefetch) => {
                    let prefetcher = prefetcher.as_mut().expect("only a prefetcher prefetches");
                    prefetcher.deliver(&prefetch, self.frames.read(prefetch.span));
                }
                Job::Reached(position) => self.applied = position,
            }
        }
        self.applied != before
    }
}

/// Sleeps, for a tick at most, until `lane` has news or `doorbell` is readable. Says whether it is.
pub fn sleep_on(lane: &mut dyn Lane, doorbell: Option<RawFd>) -> bool {
    let mut watch = vec![(doorbell.unwrap_or(-1), libc::POLLIN)];
    let timeout = lane.arm(&mut watch).min(TICK);
    !timeout.is_zero() && first_is_ready(&watch, timeout)
}

/// Waits for any of `watch`, and says whether the first is ready.
pub fn first_is_ready(watch: &[(RawFd, i16)], timeout: Duration) -> bool {
    let mut watch: Vec<_> =
        watch.iter().map(|&(fd, events)| libc::pollfd { fd, events, revents: 0 }).collect();
    let milliseconds = timeout.as_micros().div_ceil(1000).try_into().unwrap_or(i32::MAX);
    // SAFETY: the array is valid for the call.
    unsafe { libc::poll(watch.as_mut_ptr(), watch.len() as libc::nfds_t, milliseconds) };
    watch[0].revents != 0
}
