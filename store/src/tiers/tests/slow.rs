//! The embedded store, made to answer late and out of order, and to fail on request.

use crate::{Completion, Connection, Error, ErrorKind, Heir, Lane, LaneKind, Op, Request, Result};
use crate::{SlabId, Store, embedded};
use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

pub struct Slow {
    inner: Arc<dyn Store>,
    capacity: u32,
    held: Mutex<BTreeSet<SlabId>>,
    pub reads: AtomicU32,
    pub read_pages: AtomicU32,
    pub written_pages: AtomicU32,
    /// Writes past this total fail for lack of room.
    pub writable_pages: AtomicU32,
    pub flips_bits: AtomicBool,
    pub is_frozen: AtomicBool,
}

fn full() -> Error {
    Error::new(ErrorKind::Full, "no room in far memory: it is full", "")
}

impl Slow {
    pub fn connect(capacity: u32) -> (Arc<Self>, Connection) {
        let slow = Arc::new(Self {
            inner: embedded::connect().store,
            capacity,
            held: Mutex::default(),
            reads: AtomicU32::new(0),
            read_pages: AtomicU32::new(0),
            written_pages: AtomicU32::new(0),
            writable_pages: AtomicU32::new(u32::MAX),
            flips_bits: AtomicBool::new(false),
            is_frozen: AtomicBool::new(false),
        });
        let lane = slow.open_lane(LaneKind::Bulk).unwrap();
        (slow.clone(), Connection { store: Arc::new(slow), lane })
    }

    pub fn slabs(&self) -> usize {
        self.held.lock().unwrap().len()
    }
}

impl Store for Arc<Slow> {
    fn open_lane(&self, kind: LaneKind) -> Result<Box<dyn Lane>> {
        let (inner, random) = (self.inner.open_lane(kind)?, fastrand::Rng::with_seed(1));
        Ok(Box::new(SlowLane { store: self.clone(), inner, queued: Vec::new(), random }))
    }

    fn prepare_fork(&self) -> Result<Box<dyn Heir>> {
        self.inner.prepare_fork()
    }
}

struct SlowLane {
    store: Arc<Slow>,
    inner: Box<dyn Lane>,
    queued: Vec<Request>,
    random: fastrand::Rng,
}

impl Lane for SlowLane {
    fn allocate(&mut self, slab: SlabId) -> Result<()> {
        let mut held = self.store.held.lock().unwrap();
        if held.len() >= self.store.capacity as usize {
            return Err(full());
        }
        held.insert(slab);
        self.inner.allocate(slab)
    }

    fn poll_allocate(&mut self, slab: SlabId) -> Poll<Result<()>> {
        let is_late = self.store.is_frozen.load(SeqCst) || self.random.u8(..4) == 0;
        if is_late { Poll::Pending } else { Poll::Ready(self.allocate(slab)) }
    }

    fn release(&mut self, slab: SlabId) {
        self.inner.release(slab);
        self.store.held.lock().unwrap().remove(&slab);
    }

    unsafe fn submit(&mut self, request: Request) {
        self.queued.push(request);
    }

    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()> {
        let store = &self.store;
        while !self.queued.is_empty() && !store.is_frozen.load(SeqCst) && self.random.bool() {
            let request = self.queued.swap_remove(self.random.usize(..self.queued.len()));
            if request.op == Op::Read {
                store.reads.fetch_add(1, SeqCst);
                store.read_pages.fetch_add(request.pages, SeqCst);
            } else if store.written_pages.fetch_add(request.pages, SeqCst)
                > store.writable_pages.load(SeqCst)
            {
                done.push(Completion { tag: request.tag, result: Err(full()) });
                continue;
            }
            // SAFETY: the caller of `submit` lends the buffer, and the embedded store copies at once.
            unsafe {
                self.inner.submit(request);
                *request.buffer.add(100) ^= u8::from(store.flips_bits.load(SeqCst));
            }
        }
        self.inner.poll(done)
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        if self.queued.is_empty() { self.inner.arm(watch) } else { Duration::ZERO }
    }
}
