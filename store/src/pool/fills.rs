//! The copies that wait to be filled, and the few that are being filled.

use super::Pool;
use super::channel::{Event, Owner};
use super::fill::{BUFFER_BYTES, Fill, Progress};
use super::wires::Wires;
use crate::SlabId;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Each has one run in flight, so together they keep both directions of a link busy.
const MAX_FILLS: usize = 8;

/// A slab's place in a queue: the fewer copies it has, the sooner its turn.
pub(super) type Need = (usize, SlabId);

struct Active {
    fill: Fill,
    blocked_at: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Fills {
    waiting: BTreeSet<Need>,
    active: [Option<Active>; MAX_FILLS],
    /// The slabs whose fills have ended, and whether each was completed.
    pub ended: Vec<(SlabId, bool)>,
}

impl Fills {
    pub fn add(&mut self, need: Need) {
        if self.active.iter().flatten().all(|active| active.fill.id != need.1) {
            self.waiting.insert(need);
        }
    }

    /// Whether a new copy with this `need` would have its turn soon. One that is added any earlier
    /// only takes writes, and room that a needier slab may want.
    pub fn would_start(&self, need: Need) -> bool {
        self.waiting.range(..(need.0 + 1, SlabId(0))).nth(MAX_FILLS).is_none()
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.active.iter().all(Option::is_none)
    }

    pub fn is_blocked(&self) -> bool {
        self.active.iter().flatten().any(|active| active.blocked_at.is_some())
    }

    pub fn has_work(&self) -> bool {
        !self.ended.is_empty()
            || !self.waiting.is_empty() && self.active.iter().any(Option::is_none)
    }

    pub fn poll(&mut self, pool: &Pool, wires: &mut Wires) {
        for index in 0..MAX_FILLS {
            let progress = match &mut self.active[index] {
                Some(Active { fill, blocked_at: Some(_) }) => Some(fill.advance(pool, wires)),
                Some(_) => None,
                None => self.start(pool, wires, index),
            };
            progress.into_iter().for_each(|progress| self.note(pool, wires, index, progress));
        }
    }

    pub fn resume(&mut self, pool: &Pool, wires: &mut Wires, index: usize, event: &Event) {
        if let Some(active) = &mut self.active[index] {
            let progress = active.fill.resume(pool, wires, event);
            self.note(pool, wires, index, progress);
        }
    }

    fn start(&mut self, pool: &Pool, wires: &mut Wires, index: usize) -> Option<Progress> {
        let (_, id) = self.waiting.pop_first()?;
        let (slab, serial) = pool.slabs.held(id)?;
        let target = pool.copies(slab).iter().find(|copy| !copy.is_complete())?;
        if self.active.iter().flatten().any(|active| active.fill.id == id) {
            return None;
        }
        // SAFETY: `note` keeps a waiting fill, and the lane drops its wires before its upkeep.
        let Some(fill) = (unsafe { Fill::new(pool, id, serial, slab, target, Owner::Fill(index)) })
        else {
            self.ended.push((id, false));
            return None;
        };
        pool.buffer_bytes.fetch_add(BUFFER_BYTES, SeqCst);
        Some(self.active[index].insert(Active { fill, blocked_at: None }).fill.advance(pool, wires))
    }

    fn note(&mut self, pool: &Pool, wires: &Wires, index: usize, progress: Progress) {
        let Some(active) = &mut self.active[index] else { return };
        let blocked_at = active.blocked_at.take().unwrap_or(wires.now);
        match progress {
            Progress::Waiting => return,
            Progress::Blocked if wires.now - blocked_at < pool.timing.deadline => {
                return active.blocked_at = Some(blocked_at);
            }
            _ => self.ended.push((active.fill.id, matches!(progress, Progress::Filled))),
        }
        self.active[index] = None;
        pool.buffer_bytes.fetch_sub(BUFFER_BYTES, SeqCst);
    }
}
