//! Repairs and fences off the writes that a dead sidecar left on their way.
//!
//! They may still reach the server, and after newer writes of ours. So each slab that they could
//! hit moves to another number, and the old number is never used again. The pages that they were
//! meant for come from the journal.

use crate::engine::slabs::{Slabs, locate};
use crate::engine::sleep_on;
use crate::error::system_error;
use crate::limits::{ROOM_PATIENCE, ROOM_RETRY};
use crate::mapping::Mapping;
use farmem_store::{ErrorKind, Lane, Op, PAGE_BYTES, Request, Result};
use farmem_store::{SLAB_BYTES, SLAB_SLOTS, SlabId, Slot};
use std::collections::BTreeMap;
use std::time::Instant;

type Image = [u8; PAGE_BYTES];

/// Moves the slabs of the pages in `journal`, and gives the lane back unless it failed.
pub fn relocate<'a>(
    lane: Box<dyn Lane>,
    slabs: &mut Slabs,
    journal: impl Iterator<Item = (u64, &'a Image)>,
) -> Result<Box<dyn Lane>> {
    let mut doubtful = BTreeMap::<u32, BTreeMap<u32, &Image>>::new();
    for (page, image) in journal {
        let (flat, index) = locate(page);
        doubtful.entry(flat).or_default().insert(index, image);
    }
    let copy = Mapping::private(SLAB_BYTES).map_err(|e| system_error("map a buffer", &e))?;
    // On an error the lane goes first, and with it any request that still uses the copy.
    let mut lane = lane;
    for (flat, images) in doubtful {
        let written = Vec::from_iter((0..SLAB_SLOTS).filter(|&it| slabs.is_written(flat, it)));
        let old = slabs.id(flat);
        slabs.set_moved(flat);
        let new = slabs.id(flat);

        let sound = written.iter().copied().filter(|index| !images.contains_key(index));
        transfer(&mut *lane, Op::Read, old, sound, &copy)?;
        for (index, image) in images {
            // SAFETY: the page lies within the copy, which no request uses now.
            unsafe { page_of(&copy, index).cast::<Image>().write(*image) };
        }
        let allocated = lane.allocate(new);
        lane.release(old);
        match allocated {
            Err(error) if error.kind == ErrorKind::Full => await_room(&mut *lane, new)?,
            other => other?,
        }
        transfer(&mut *lane, Op::Write, new, written.into_iter(), &copy)?;
    }
    Ok(lane)
}

/// Allocates in the room of a slab just released. The server frees that only once it is done with
/// the dead sidecar's last requests, and tells nobody when.
fn await_room(lane: &mut dyn Lane, slab: SlabId) -> Result<()> {
    let start = Instant::now();
    loop {
        match lane.allocate(slab) {
            Err(error) if error.kind == ErrorKind::Full && start.elapsed() < ROOM_PATIENCE => {
                std::thread::sleep(ROOM_RETRY);
            }
            outcome => return outcome,
        }
    }
}

fn page_of(copy: &Mapping, index: u32) -> *mut u8 {
    copy.as_ptr().wrapping_add(index as usize * PAGE_BYTES)
}

fn transfer(
    lane: &mut dyn Lane,
    op: Op,
    slab: SlabId,
    indices: impl Iterator<Item = u32>,
    copy: &Mapping,
) -> Result<()> {
    let (mut expected, mut done) = (0, Vec::new());
    for index in indices {
        let (first, buffer) = (Slot::new(slab, index), page_of(copy, index));
        // SAFETY: the page is left alone until it completes, or the lane is dropped.
        unsafe { lane.submit(Request { tag: 0, op, first, pages: 1, buffer }) };
        expected += 1;
    }
    loop {
        lane.poll(&mut done)?;
        if done.len() == expected {
            return done.into_iter().try_for_each(|completion| completion.result);
        }
        sleep_on(lane, None);
    }
}
