//! A read: from the best copy, checked page by page, and from another copy if that fails.
//!
//! A page that fails its check may only have been rewritten while the read was in flight, in which
//! case nobody wants it. So it is read once more, and is bad only if its stamp has stayed the same.

use super::Pool;
use super::channel::{Event, Outcome, Owner};
use super::guard::Stamp;
use super::slab::{Copies, Copy, MAX_COPIES, Slab, State};
use super::wires::{Step, Wires};
use crate::link::Status;
use crate::wire::Blocks;
use crate::{Error, ErrorKind, PAGE_BYTES, Request, Slot};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub(super) struct Read {
    /// The pages that have yet to pass their check.
    rest: Request,
    serial: u64,
    owner: Owner,
    source: Copy,
    /// The stamp that the first page of `rest` did not match.
    doubt: Option<Stamp>,
    /// The copies in which that page is bad.
    bad: Copies,
    waited: Duration,
    /// All that is wanted of a single page. The caller checks those bytes itself.
    pub blocks: Option<Blocks>,
}

impl Read {
    /// The steward's reads fill other copies: they leave pages sealed, and pass over bad ones.
    ///
    /// # Safety
    /// The buffer must stay valid until the read has finished, or until the wires are dropped.
    pub unsafe fn new(request: Request, serial: u64, owner: Owner) -> Self {
        let (source, bad, waited) = Default::default();
        Self { rest: request, serial, owner, source, doubt: None, bad, waited, blocks: None }
    }

    pub fn issue(&mut self, pool: &Pool, wires: &mut Wires) -> Step {
        while self.rest.pages > 0 {
            let id = self.rest.first.slab();
            let slab = pool.slabs.still(id, self.serial);
            let copies = slab.map(|slab| pool.copies(slab).retain(Copy::is_complete));
            // A release ends the serial number first, and only then discards the copies.
            let Some((slab, copies)) = pool.slabs.still(id, self.serial).zip(copies) else {
                return Step::Finished(Err(self.rest.misplaced()));
            };
            let rank = |copy: &Copy| {
                let server = &pool.servers[copy.server()];
                let damaged = server.damaged.load(SeqCst);
                (
                    !server.is_up(),
                    wires.avoids(pool, copy.server()),
                    copy.is(State::Suspect),
                    server.lag.is_slow(),
                    damaged,
                    server.is_disk(),
                )
            };
            match copies.iter().filter(|&copy| !self.bad.contains(copy)).min_by_key(rank) {
                Some(copy) if self.bad.count() < MAX_COPIES => {
                    self.source = copy;
                    let Self { owner, ref rest, blocks, .. } = *self;
                    // SAFETY: the caller of `new` lends the buffer.
                    if unsafe { wires.transfer_blocks(pool, owner, slab, copy, rest, blocks) } {
                        return Step::Waiting;
                    }
                }
                _ if copies.count() == 0 => return Step::Finished(Err(pool.lose_slab(slab))),
                _ if matches!(self.owner, Owner::Fill(_)) => self.advance(),
                _ => return Step::Finished(Err(self.corrupt(pool))),
            }
        }
        Step::Finished(Ok(()))
    }

    /// Whether a copy on a server that does not lag could serve it instead.
    pub fn can_move(&self, pool: &Pool, wires: &Wires) -> bool {
        let is_better = |copy: Copy| {
            copy.is(State::Ready)
                && !self.bad.contains(copy)
                && !wires.avoids(pool, copy.server())
                && !pool.servers[copy.server()].lag.is_slow()
        };
        let slab = pool.slabs.still(self.rest.first.slab(), self.serial);
        slab.is_some_and(|slab| pool.copies(slab).iter().any(is_better))
    }

    pub fn resume(&mut self, pool: &Pool, wires: &mut Wires, event: &Event) -> Step {
        let Some(slab) = pool.slabs.still(self.rest.first.slab(), self.serial) else {
            return Step::Finished(Err(self.rest.misplaced()));
        };
        match event.outcome {
            Outcome::Answered(Status::Done) => self.check(pool, slab),
            Outcome::Answered(_) => {
                if let Err(loss) = wires.write_off(pool, slab, self.source) {
                    return Step::Finished(Err(loss));
                }
            }
            Outcome::Returned(waited) => {
                self.waited += waited;
                if self.waited > pool.timing.patience() + pool.timing.deadline {
                    return Step::Finished(Err(pool.servers[event.server].trouble()));
                }
            }
        }
        self.issue(pool, wires)
    }

    fn check(&mut self, pool: &Pool, slab: &Slab) {
        while self.rest.pages > 0 {
            let slot = self.rest.first.index() as usize;
            // SAFETY: the caller of `new` lends the buffer, and no command uses it now.
            let page = unsafe { &mut *self.rest.buffer.cast::<[u8; PAGE_BYTES]>() };
            if let Some(blocks) = self.blocks {
                pool.guard.decrypt_unchecked(slab, slot, &mut page[..blocks.bytes().end]);
                return self.advance();
            }
            let verdict = match self.owner {
                Owner::Fill(_) => pool.guard.check(slab, slot, page),
                _ => pool.guard.open(slab, slot, page),
            };
            match (verdict, self.doubt) {
                (Ok(()), None) => {}
                (Ok(()), Some(_)) => self.blame(pool, slab),
                (Err(stamp), None) => return self.doubt = Some(stamp),
                (Err(stamp), Some(doubt)) if stamp == doubt => return self.bad.insert(self.source),
                (Err(_), Some(_)) => page.fill(0),
            }
            self.advance();
        }
    }

    fn advance(&mut self) {
        self.rest.pages -= 1;
        self.rest.buffer = self.rest.buffer.wrapping_add(PAGE_BYTES);
        if self.rest.pages > 0 {
            self.rest.first = Slot(self.rest.first.0 + 1);
        }
        if self.doubt.take().is_some() {
            self.bad = Copies::default();
        }
    }

    /// Has the bad copies replaced, now that a good one is known.
    #[cold]
    fn blame(&self, pool: &Pool, slab: &Slab) {
        for copy in self.bad.iter() {
            pool.servers[copy.server()].damaged.store(true, SeqCst);
            if slab.change(copy, State::Ready, State::Suspect) {
                pool.note_change();
            }
        }
    }

    #[cold]
    fn corrupt(&self, pool: &Pool) -> Error {
        let names: Vec<_> = self.bad.iter().map(|it| pool.servers[it.server()].name()).collect();
        let cause = format!(
            "a page came back damaged from {}, and no good copy is left",
            names.join(" and ")
        );
        Error::new(ErrorKind::Corrupt, cause, "check that server and its network; raise --replicas")
    }
}
