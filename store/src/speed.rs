//! A short measurement of a disk, by the path that pages take.

use crate::conformance::{Client, Pages, slot};
use crate::{Connection, Op, Options, PAGE_BYTES, Result, SLAB_BYTES, SLAB_SLOTS, SlabId};
use std::mem::ManuallyDrop;
use std::path::Path;
use std::time::{Duration, Instant};

const SLABS: u32 = 4;
const RUN_PAGES: u32 = 256;
const PAGE_READS: u32 = 31;

/// How fast encrypted pages move to and from a directory.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DiskSpeed {
    /// In long writes, several at once.
    pub write_bytes_per_s: u64,
    /// In long reads, several at once.
    pub read_bytes_per_s: u64,
    /// The median time to read one page, with nothing else in flight.
    pub page_read: Duration,
}

impl DiskSpeed {
    /// What a measurement writes.
    pub const ROOM_BYTES: u64 = SLABS as u64 * SLAB_BYTES as u64;

    /// Measures the disk of `directory`, with a file that has no name.
    pub fn measure(directory: &Path) -> Result<Self> {
        let plan = Options::default().prepare()?.spill_plan(directory)?;
        let Connection { store: _store, lane } = crate::pool::connect(plan)?;
        let mut client = Client(lane);
        (0..SLABS).try_for_each(|slab| client.0.allocate(SlabId(slab)))?;
        let write_bytes_per_s = stream(&mut client, Op::Write)?;
        let read_bytes_per_s = stream(&mut client, Op::Read)?;
        let (mut times, mut page) = (Vec::new(), Pages::of(slot(0, 0), 1, 0));
        for turn in 0..PAGE_READS {
            let start = Instant::now();
            page = client.transfer(Op::Read, slot(turn % SLABS, turn * 397 % SLAB_SLOTS), page)?;
            times.push(start.elapsed());
        }
        times.sort_unstable();
        Ok(Self { write_bytes_per_s, read_bytes_per_s, page_read: times[times.len() / 2] })
    }
}

/// Moves every slab, one at a time, and gives the bytes a second.
fn stream(client: &mut Client, op: Op) -> Result<u64> {
    let runs = || (0..SLAB_SLOTS).step_by(RUN_PAGES as usize);
    let buffers: Vec<_> = runs().map(|at| Pages::of(slot(0, at), RUN_PAGES, 0)).collect();
    // If a wait fails, the lane may still be using the buffers.
    let (buffers, start) = (ManuallyDrop::new(buffers), Instant::now());
    for slab in 0..SLABS {
        for (at, buffer) in runs().zip(buffers.iter()) {
            // SAFETY: the buffers are freed only after their completions.
            unsafe { client.0.submit(buffer.request(0, op, slot(slab, at))) };
        }
        client.finish(buffers.len())?.into_iter().try_for_each(|it| it.result)?;
    }
    let micros = u64::try_from(start.elapsed().as_micros()).unwrap_or(u64::MAX).max(1);
    drop(ManuallyDrop::into_inner(buffers));
    Ok(u64::from(SLABS * SLAB_SLOTS) * PAGE_BYTES as u64 * 1_000_000 / micros)
}
