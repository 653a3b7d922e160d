//! The application's end of the rings, and who serves their other end.
//!
//! ```text
//! Sidecar ──it ends──► Direct ──the store fails──► Failed
//! ```
//!
//! The application's threads take turns at the one `Driver`, under a mutex.

use super::regions::Regions;
use super::standby::Standby;
use super::{Shared, takeover};
use crate::engine::Engine;
use crate::limits::{MAX_PIECE_BYTES, TICK};
use crate::link::{Command, Span};
use farmem_store::{Error, ErrorKind, Result, SlabId};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, OnceLock};

/// Where the bytes of a read arrive.
pub type Answer = Arc<OnceLock<Vec<u8>>>;

struct PendingRead {
    /// The end of its last command, once that is pushed.
    end: u64,
    bytes: Vec<u8>,
    answer: Answer,
}

pub enum Mode {
    Sidecar(Standby),
    Direct(Box<Engine>),
    Failed(Error),
}

pub struct Driver {
    pub regions: Regions,
    mode: Mode,
    reads: VecDeque<PendingRead>,
    /// The end of the last read command that was answered.
    answered: u64,
}

impl Driver {
    pub fn new(mode: Mode) -> Self {
        Self { regions: Regions::new(), mode, reads: VecDeque::new(), answered: 0 }
    }

    pub fn has_sidecar(&self) -> bool {
        matches!(self.mode, Mode::Sidecar(_))
    }

    /// The store's number for a flat slab.
    pub fn slab_id(&self, flat: u32) -> Result<SlabId> {
        match &self.mode {
            Mode::Sidecar(standby) => Ok(standby.slabs.id(flat)),
            Mode::Direct(engine) => Ok(engine.slabs().id(flat)),
            Mode::Failed(error) => Err(error.clone()),
        }
    }

    /// Appends a command, waiting for room if need be, and returns its end.
    pub fn push(&mut self, shared: &Shared, command: Command<'_>) -> Result<u64> {
        let (ring, (header, body)) = (&shared.link.requests, command.encode());
        if !ring.has_room(header.len() + body.len()) {
            if let Mode::Sidecar(standby) = &mut self.mode {
                standby.unannounced = true;
            }
            self.wait_until(shared, || ring.has_room(header.len() + body.len()))?;
        }
        if let Mode::Failed(error) = &self.mode {
            return Err(error.clone());
        }
        // SAFETY: only the driver pushes requests.
        let end = unsafe { ring.push(&header, body) }.expect("there was room");
        if let Mode::Sidecar(standby) = &mut self.mode {
            standby.unannounced |= command.is_awaited();
            if let Command::Write(address, data) = command {
                standby.writes.push_back((end, Span { address, length: data.len() }));
            }
        }
        Ok(end)
    }

    /// Tells the sidecar something, if there is one.
    pub fn tell(&mut self, shared: &Shared, command: Command<'_>) -> Option<u64> {
        self.has_sidecar().then(|| self.push(shared, command).ok())?
    }

    pub fn read(&mut self, shared: &Shared, span: Span) -> Result<Answer> {
        let (answer, bytes) = (Answer::default(), Vec::with_capacity(span.length));
        self.reads.push_back(PendingRead { end: u64::MAX, bytes, answer: answer.clone() });
        let mut end = 0;
        for start in (0..span.length.max(1)).step_by(MAX_PIECE_BYTES) {
            let length = MAX_PIECE_BYTES.min(span.length - start);
            let piece = Span { address: span.address + start as u64, length };
            end = self.push(shared, Command::Read(piece)).inspect_err(|_| self.reads.clear())?;
        }
        self.reads.back_mut().expect("its last piece is unanswered").end = end;
        Ok(answer)
    }

    /// Reads past the sidecar, if there is one and it has nothing to do with those bytes.
    pub fn read_directly(&mut self, shared: &Shared, span: Span) -> Option<Result<Vec<u8>>> {
        let Mode::Sidecar(standby) = &mut self.mode else { return None };
        standby.retire(shared.link.requests.head());
        let outcome = standby.can_read(span).then(|| standby.read(span))?;
        if let Err(error) = &outcome {
            self.mode = Mode::Failed(error.clone());
            shared.changes.everything_changed(u64::MAX);
            shared.process.iter().for_each(|process| process.kill());
        }
        Some(outcome)
    }

    /// Returns the end of the last command.
    pub fn write(&mut self, shared: &Shared, mut address: u64, data: &[u8]) -> Result<u64> {
        let mut end = 0;
        for piece in data.chunks(MAX_PIECE_BYTES) {
            end = self.push(shared, Command::Write(address, piece))?;
            shared.changes.bytes_changed(address, piece.len(), end);
            address += piece.len() as u64;
        }
        Ok(end)
    }

    /// Waits until nothing uses the slabs of `span`, which then read as zeros.
    pub fn discard(&mut self, shared: &Shared, span: Span) -> Result<()> {
        let end = self.push(shared, Command::Discard(span))?;
        shared.changes.everything_changed(end);
        self.wait_until(shared, || shared.link.requests.head() >= end)?;
        if let Mode::Sidecar(standby) = &mut self.mode {
            standby.retire(end);
            standby.slabs.discard(span);
        }
        Ok(())
    }

    /// Sends what is queued and collects what has arrived, without waiting.
    pub fn advance(&mut self, shared: &Shared) -> Result<()> {
        // Acquire: pairs with the Release in the keeper, which saw the process end.
        if self.has_sidecar() && shared.sidecar_gone.load(Acquire) {
            self.take_over(shared);
        }
        let mut received = self.collect_answers(shared);
        while let Mode::Direct(engine) = &mut self.mode {
            match engine.step(None) {
                Ok(true) => received += self.collect_answers(shared),
                Ok(false) => break,
                Err(error) => self.mode = Mode::Failed(error),
            }
        }
        match (&mut self.mode, &shared.process) {
            (Mode::Failed(error), _) => return Err(error.clone()),
            (Mode::Sidecar(standby), Some(process)) => {
                standby.retire(shared.link.requests.head());
                // The sidecar can lack room for an answer only when more than a piece awaits us.
                if std::mem::take(&mut standby.unannounced) || received >= MAX_PIECE_BYTES {
                    process.ring(&shared.link);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Waits until `done`. The store's deadlines and the keeper's patience bound the wait.
    pub fn wait_until(&mut self, shared: &Shared, done: impl Fn() -> bool) -> Result<()> {
        loop {
            let seen = shared.link.signals().events();
            let outcome = self.advance(shared);
            if done() {
                return Ok(());
            }
            outcome?;
            match &mut self.mode {
                Mode::Direct(engine) => drop(engine.sleep(None)),
                _ => shared.link.signals().wait(seen, TICK),
            }
        }
    }

    /// Returns how much of the ring that freed.
    fn collect_answers(&mut self, shared: &Shared) -> usize {
        let (ring, mut received) = (&shared.link.answers, 0);
        // SAFETY: only the driver consumes answers, and it releases each after copying it.
        while let Some((record, next)) = unsafe { ring.after(ring.head()) } {
            let (end, bytes) = record.split_first_chunk().expect("an answer names its command");
            self.answered = u64::from_le_bytes(*end);
            if let Some(read) = self.reads.front_mut() {
                read.bytes.extend_from_slice(bytes);
                if read.end == self.answered {
                    read.answer.get_or_init(|| std::mem::take(&mut read.bytes));
                    self.reads.pop_front();
                }
            }
            received += record.len() + size_of::<u64>();
            // SAFETY: as above.
            unsafe { ring.release(next) };
        }
        received
    }

    #[cold]
    fn take_over(&mut self, shared: &Shared) {
        self.collect_answers(shared);
        let interrupted = Error::new(ErrorKind::Protocol, "a takeover was cut short", "restart");
        let Mode::Sidecar(mut standby) =
            std::mem::replace(&mut self.mode, Mode::Failed(interrupted))
        else {
            unreachable!("the caller saw a sidecar");
        };
        // From here on nobody notes changes of keys.
        shared.changes.everything_changed(u64::MAX);
        standby.retire(shared.link.requests.head());
        let Standby { lane, mut slabs, .. } = standby;
        // SAFETY: the only engine was in the process that has ended.
        let journal = unsafe { shared.link.journal.entries() };
        let engine = takeover::relocate(lane, &mut slabs, journal).and_then(|lane| {
            // SAFETY: as above.
            unsafe { Engine::new(shared.link.clone(), lane, slabs, self.answered) }
        });
        self.mode = engine.map_or_else(Mode::Failed, |engine| Mode::Direct(Box::new(engine)));
    }
}
