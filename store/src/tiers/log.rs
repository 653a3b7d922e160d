//! The segments of one tier, and what keeps each of them.
//!
//! A segment is kept by its live bytes, to which locations point, and by *pins*. A lane pins a
//! segment while it appends to it, writes it or moves records out of it. Both counts are one word,
//! so exactly one thread sees it reach zero, and puts the segment on the list of empty ones.
//!
//! Victims are the best of a small sample, so that no choice costs more as the tier grows.

#![forbid(unsafe_code)]

use super::growing::Growing;
use super::location::MAX_SEGMENTS;
use super::lock;
use crate::{Error, Slot};
use std::convert::Infallible;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU32, AtomicU64, AtomicUsize, fence};
use std::time::Duration;

const PIN: u64 = 1 << 32;
/// A victim is the best of this many idle segments, found among at most four times as many.
const SAMPLE: usize = 64;
/// How long a full tier is left in peace.
const FULL_RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Segment {
    /// Pins above, and live bytes below.
    holds: AtomicU64,
    /// Changes before the segment's room is given up, which tells a reader that it may have lost a race.
    generation: AtomicU32,
    /// The next segment on a [`Stack`], plus one.
    next: AtomicU32,
    /// When it was last of use, on its tier's clock.
    pub used_at: AtomicU64,
    /// The slots whose records were appended, in order. Only a lane with a pin takes the lock.
    members: Mutex<Vec<Slot>>,
}

impl Segment {
    pub fn live_bytes(&self) -> usize {
        (self.holds.load(SeqCst) & 0xffff_ffff) as usize
    }

    pub fn generation(&self) -> u32 {
        self.generation.load(SeqCst)
    }

    pub fn member(&self, position: usize) -> Option<Slot> {
        lock(&self.members).get(position).copied()
    }
}

/// A list of segments. Pushing takes no lock; popping does, so that no entry returns under a pop.
#[derive(Default)]
pub(super) struct Stack {
    top: AtomicU32,
    popping: Mutex<()>,
}

impl Stack {
    pub fn is_empty(&self) -> bool {
        self.top.load(SeqCst) == 0
    }

    pub fn push(&self, log: &Log, id: u32) {
        let _ = self.top.fetch_update(SeqCst, SeqCst, |top| {
            log.segment(id).next.store(top, SeqCst);
            Some(id + 1)
        });
    }

    pub fn pop(&self, log: &Log) -> Option<u32> {
        let _popping = (!self.is_empty()).then(|| lock(&self.popping))?;
        let next = |top: u32| Some(log.segment(top.checked_sub(1)?).next.load(SeqCst));
        self.top.fetch_update(SeqCst, SeqCst, next).ok().map(|top| top - 1)
    }
}

pub(super) struct Log {
    pub segment_bytes: usize,
    segments: Growing<Box<[Segment]>>,
    /// One more than the highest segment ever used.
    end: AtomicU32,
    empty: Stack,
    vacant: Stack,
    /// Where the next sample starts.
    hand: AtomicU32,
    /// Segments with live bytes and no pin. Racing updates can take it below zero for a moment.
    idle: AtomicIsize,
    live_bytes: AtomicUsize,
    pages: AtomicUsize,
    /// Pages that were read from here. Those of the last tier are the lower tiers' clock.
    pub reads: AtomicU64,
    /// Whether a write has failed, so that a page between two records may not be readable.
    pub is_torn: AtomicBool,
    /// When to ask for room again, in nanoseconds. Zero unless the last answer was no.
    retry_at_ns: AtomicU64,
    refusal: Mutex<Option<Error>>,
}

impl Log {
    pub fn new(segment_bytes: usize) -> Self {
        Self {
            segment_bytes,
            segments: Growing::new(),
            end: AtomicU32::new(0),
            empty: Stack::default(),
            vacant: Stack::default(),
            hand: AtomicU32::new(0),
            idle: AtomicIsize::new(0),
            live_bytes: AtomicUsize::new(0),
            pages: AtomicUsize::new(0),
            reads: AtomicU64::new(0),
            is_torn: AtomicBool::new(false),
            retry_at_ns: AtomicU64::new(0),
            refusal: Mutex::new(None),
        }
    }

    pub fn segment(&self, id: u32) -> &Segment {
        self.segments.get(id).expect("the segment was made before its number was handed out")
    }

    pub fn pages(&self) -> usize {
        self.pages.load(Relaxed)
    }

    pub fn live_bytes(&self) -> usize {
        self.live_bytes.load(Relaxed)
    }

    /// The room that the segments with no pin take.
    pub fn idle_bytes(&self) -> usize {
        usize::try_from(self.idle.load(Relaxed)).unwrap_or(0) * self.segment_bytes
    }

    /// The number of a segment that has no room behind it.
    pub fn take_vacant(&self) -> Option<u32> {
        self.vacant.pop(self).or_else(|| {
            let next = |end| (end < MAX_SEGMENTS).then_some(end + 1);
            let id = self.end.fetch_update(SeqCst, SeqCst, next).ok()?;
            let make =
                |count| (0..count).map(|_| Ok::<_, Infallible>(Segment::default())).collect();
            self.segments.reach(id, make).ok().map(|_| id)
        })
    }

    /// Records that a segment has no room behind it any more.
    pub fn vacate(&self, id: u32) {
        *lock(&self.segment(id).members) = Vec::new();
        self.vacant.push(self, id);
    }

    /// Gives up a segment that was pinned for room that it did not get.
    pub fn abandon(&self, id: u32) {
        // A late reader of its last life may have a pin too, and then finds it empty.
        if self.segment(id).holds.fetch_sub(PIN, SeqCst) == PIN {
            self.vacate(id);
        }
    }

    /// Pins a segment that nothing keeps, or one that the caller has pinned already.
    pub fn pin(&self, id: u32) {
        let before = self.segment(id).holds.fetch_add(PIN, SeqCst);
        debug_assert!(before == 0 || before >= PIN);
    }

    /// Pins a segment, unless it has been emptied since it had `generation`.
    pub fn pin_if_current(&self, id: u32, generation: u32) -> bool {
        let segment = self.segment(id);
        let pinned = |holds| (holds != 0).then_some(holds + PIN);
        let Ok(before) = segment.holds.fetch_update(SeqCst, SeqCst, pinned) else { return false };
        self.idle.fetch_sub(isize::from(before < PIN), Relaxed);
        let is_current = segment.generation() == generation;
        if !is_current {
            self.unpin(id);
        }
        is_current
    }

    pub fn unpin(&self, id: u32) {
        match self.segment(id).holds.fetch_sub(PIN, SeqCst) - PIN {
            0 => self.empty.push(self, id),
            1..PIN => _ = self.idle.fetch_add(1, Relaxed),
            _ => {}
        }
    }

    /// Counts a record in a segment that the caller has pinned, before any location points to it.
    pub fn add(&self, id: u32, slot: Slot, bytes: usize) {
        let segment = self.segment(id);
        lock(&segment.members).push(slot);
        segment.holds.fetch_add(bytes as u64, SeqCst);
        self.live_bytes.fetch_add(bytes, Relaxed);
        self.pages.fetch_add(1, Relaxed);
    }

    /// Stops counting a record. Takes no lock.
    pub fn remove(&self, id: u32, bytes: usize) {
        self.live_bytes.fetch_sub(bytes, Relaxed);
        self.pages.fetch_sub(1, Relaxed);
        if self.segment(id).holds.fetch_sub(bytes as u64, SeqCst) == bytes as u64 {
            self.idle.fetch_sub(1, Relaxed);
            self.empty.push(self, id);
        }
    }

    pub fn has_empty(&self) -> bool {
        !self.empty.is_empty()
    }

    /// A segment that nothing keeps. Its room is the caller's to give up, or to use again.
    pub fn take_empty(&self) -> Option<u32> {
        let id = self.empty.pop(self)?;
        let segment = self.segment(id);
        segment.generation.fetch_add(1, SeqCst);
        // Pairs with the fence in `Ram::copy_out`: a reader that sees new bytes sees the new generation.
        fence(SeqCst);
        lock(&segment.members).clear();
        Some(id)
    }

    /// Pins the idle segment with the lowest `rank` in a sample. Those with none are passed over.
    pub fn claim(&self, rank: impl Fn(&Segment) -> Option<u64>) -> Option<u32> {
        let end = self.end.load(SeqCst);
        let start = self.hand.load(Relaxed);
        let ids = (0..end).take(4 * SAMPLE).map(|step| (start + step) % end);
        let ids = ids.inspect(|&id| self.hand.store(id + 1, Relaxed));
        let is_idle = |holds: u64| (1..PIN).contains(&holds);
        let idle = ids
            .filter_map(|id| Some((id, self.segments.get(id)?)))
            .filter(|(_, segment)| is_idle(segment.holds.load(SeqCst)));
        let (_, id) = idle.take(SAMPLE).filter_map(|(id, it)| Some((rank(it)?, id))).min()?;
        let pinned = |holds| is_idle(holds).then_some(holds + PIN);
        self.segment(id).holds.fetch_update(SeqCst, SeqCst, pinned).ok()?;
        self.idle.fetch_sub(1, Relaxed);
        Some(id)
    }

    /// In a forked child, drops the pins of the parent's lanes.
    pub fn descend(&self) {
        let mut idle = 0;
        for id in 0..self.end.load(SeqCst) {
            let Some(segment) = self.segments.get(id) else { continue };
            if segment.holds.load(SeqCst) >= PIN
                && segment.holds.fetch_and(PIN - 1, SeqCst) % PIN == 0
            {
                self.empty.push(self, id);
            }
            idle += isize::from(segment.live_bytes() > 0);
        }
        self.idle.store(idle, Relaxed);
    }

    /// Whether the last request for room was refused.
    pub fn is_full(&self) -> bool {
        self.retry_at_ns.load(Relaxed) != 0
    }

    pub fn may_have_room(&self, now: Duration) -> bool {
        now >= Duration::from_nanos(self.retry_at_ns.load(Relaxed))
    }

    pub fn note_full(&self, now: Duration, refusal: Error) {
        *lock(&self.refusal) = Some(refusal);
        let retry_at_ns = (now + FULL_RETRY).as_nanos().try_into().unwrap_or(u64::MAX);
        self.retry_at_ns.store(retry_at_ns, Relaxed);
    }

    pub fn note_room(&self) {
        self.retry_at_ns.store(0, Relaxed);
    }

    /// Has a full tier asked again at once, since it was just given room back.
    pub fn note_release(&self) {
        self.retry_at_ns.fetch_min(1, Relaxed);
    }

    pub fn refusal(&self) -> Option<Error> {
        lock(&self.refusal).clone()
    }
}
