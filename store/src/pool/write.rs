//! A write: finished only when every copy on record holds it.
//!
//! A copy on a silent or late server is discarded rather than waited for, but only once a sound copy has
//! the write. The steward then replaces it.

use super::Pool;
use super::channel::{Event, Outcome, Owner};
use super::guard::Guard;
use super::slab::{Copies, Copy, Slab, State};
use super::wires::{Step, Wires};
use crate::link::Status;
use crate::{Error, ErrorKind, Request, Result};
use std::time::Duration;

pub(super) struct Write {
    request: Request,
    serial: u64,
    owner: Owner,
    stored: Copies,
    /// When the first copy had it.
    stored_at: Option<Duration>,
    in_flight: u32,
    waited: Duration,
    error: Option<Error>,
}

impl Write {
    /// Seals the pages.
    ///
    /// # Safety
    /// The buffer must stay valid until the write has finished, or until the wires are dropped.
    pub unsafe fn new(pool: &Pool, slab: &Slab, request: Request, owner: Owner) -> Result<Self> {
        let refuse = |cause, fix| Err(Error::new(ErrorKind::Protocol, cause, fix));
        let serial = slab.serial();
        if serial < pool.first_serial {
            return refuse(
                "a slab inherited from a parent cannot be written",
                "write to a new one",
            );
        }
        // SAFETY: the caller lends the buffer.
        let pages = unsafe { std::slice::from_raw_parts_mut(request.buffer, request.bytes()) };
        if pool.guard.seal(slab, request.first.index() as usize, pages).is_err() {
            return refuse("one slot has been encrypted 2^31 times", "restart the program");
        }
        let (stored, waited) = Default::default();
        Ok(Self {
            request,
            serial,
            owner,
            stored,
            stored_at: None,
            in_flight: 0,
            waited,
            error: None,
        })
    }

    pub fn resume(&mut self, pool: &Pool, wires: &mut Wires, event: &Event) -> Step {
        self.in_flight -= 1;
        let copy = Copy::new(event.command.handle, event.server, State::Ready);
        match (event.outcome, pool.slabs.still(self.request.first.slab(), self.serial)) {
            (_, None) => {}
            (Outcome::Answered(Status::Done), _) => {
                self.stored.insert(copy);
                self.stored_at.get_or_insert(wires.now);
            }
            // The slab's other slots are as they were, so nothing is lost.
            (Outcome::Answered(Status::Full), _) => {
                let cause =
                    format!("no room in far memory: {} is full", pool.servers[event.server].name());
                self.error = Some(Error::new(ErrorKind::Full, cause, super::allocate::DISK_FIX));
            }
            (Outcome::Answered(_), Some(slab)) => {
                self.error = wires.write_off(pool, slab, copy).err().or(self.error.take());
            }
            // Commands that waited side by side count once.
            (Outcome::Returned(waited), _) if self.in_flight == 0 => {
                self.waited += waited;
                if self.waited > pool.timing.patience() + pool.timing.deadline {
                    self.error = Some(pool.servers[event.server].trouble());
                }
            }
            (Outcome::Returned(_), _) => {}
        }
        if self.in_flight > 0 { Step::Waiting } else { self.issue(pool, wires) }
    }

    /// Whether it could go on without `server`. When the network itself has paused, the servers
    /// answer at about the same time, so the others get a moment after the first.
    pub fn can_leave(&self, pool: &Pool, wires: &Wires, server: usize) -> bool {
        let is_safe = |copy: Copy| {
            copy.is(State::Ready)
                && self.stored.contains(copy)
                && !wires.avoids(pool, copy.server())
        };
        let lag = &pool.servers[server].lag;
        let slab = pool.slabs.still(self.request.first.slab(), self.serial);
        lag.is_late()
            && self.stored_at.is_some_and(|at| wires.now >= at + lag.limits(pool.timing)[0])
            && slab.is_some_and(|slab| pool.copies(slab).iter().any(is_safe))
    }

    /// Starts the next round. No command is in flight.
    pub fn issue(&mut self, pool: &Pool, wires: &mut Wires) -> Step {
        let Some(slab) = pool.slabs.still(self.request.first.slab(), self.serial) else {
            return Step::Finished(Err(self.request.misplaced()));
        };
        while self.error.is_none() {
            let copies = pool.copies(slab);
            self.stored = self.stored.retain(|copy| copies.contains(copy));
            if !copies.iter().any(Copy::is_complete) {
                self.error = Some(pool.lose_slab(slab));
            } else if self.stored.count() < copies.count() {
                self.spread(pool, wires, slab, copies);
                if self.in_flight > 0 {
                    return Step::Waiting;
                }
            } else {
                break;
            }
        }
        Guard::settle(slab, self.request.first.index() as usize, self.request.pages as usize);
        Step::Finished(self.error.take().map_or(Ok(()), Err))
    }

    fn spread(&mut self, pool: &Pool, wires: &mut Wires, slab: &Slab, copies: Copies) {
        let lacking = copies.retain(|copy| !self.stored.contains(copy));
        let avoided = lacking.retain(|copy| wires.avoids(pool, copy.server()));
        let sound =
            copies.retain(|copy| copy.is(State::Ready) && !wires.avoids(pool, copy.server()));
        for copy in lacking.iter() {
            if avoided.contains(copy) && (sound.count() > 0 || !copy.is_complete()) {
                self.leave_behind(pool, wires, slab, copy);
            } else {
                // SAFETY: the caller of `new` lends the buffer.
                let queued = unsafe { wires.transfer(pool, self.owner, slab, copy, &self.request) };
                self.in_flight += u32::from(queued);
            }
        }
    }

    #[cold]
    fn leave_behind(&self, pool: &Pool, wires: &mut Wires, slab: &Slab, copy: Copy) {
        let _layout = pool.lock_layout();
        let copies = pool.copies(slab);
        let is_safe = |other: Copy| other.is(State::Ready) && self.stored.contains(other);
        let still_filling = |it: Copy| it == copy && it.is(State::Filling);
        if copies.iter().any(|other| is_safe(other) || still_filling(other)) {
            wires.discard(pool, slab, copy);
            pool.note_change();
        }
    }
}
