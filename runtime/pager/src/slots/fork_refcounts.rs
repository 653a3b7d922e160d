//! Knowing when no relative holds a frozen slab any more.
//!
//! Each `fork` that freezes slabs attaches an empty System V segment. Descendants inherit the
//! attachment along with the slabs, and lose it when they exit or exec, however that happens. So a
//! count of one means that the slabs are ours alone. If there is no segment to be had, those slabs
//! stay frozen until they are empty, which costs only far memory. So do the slabs that a process
//! inherited: a remote store lets only their maker write to them.

use super::Generation;
use farmem_pages::fit;
use farmem_sys::PAGE_BYTES;
use farmem_sys::shm::{self, Segment};

/// A segment's size, which follows its generation, its maker and its birth. In another IPC namespace
/// its number may name another segment, even one of our own.
type Mark = (usize, libc::pid_t, libc::time_t);

struct Watch {
    generation: Generation,
    segment: Segment,
    mark: Mark,
    address: usize,
}

#[derive(Default)]
pub struct ForkRefcounts {
    watches: Vec<Watch>,
    generations: u64,
    /// The generations up to this one are an ancestor's.
    inherited: u64,
}

impl ForkRefcounts {
    pub fn next_generation(&mut self) -> Generation {
        self.generations += 1;
        Generation(self.generations)
    }

    /// Adjusts to being a forked child's copy.
    pub fn descend(&mut self) {
        self.inherited = self.generations;
    }

    /// Starts to count the holders of `generation`.
    pub fn watch(&mut self, generation: Generation) {
        let bytes = 1 + fit::<usize, _>(generation.0) % PAGE_BYTES;
        // It holds no data, and is readable by all so that it can still be counted after `setuid`.
        let Ok(segment) = Segment::create(bytes, 0o444) else { return };
        let address = segment.attach(libc::SHM_RDONLY);
        let _ = segment.remove();
        if let Some((address, (mark, _))) = address.ok().zip(inspect(segment)) {
            self.watches.push(Watch { generation, segment, mark, address });
        }
    }

    /// Calls `thaw` for each of its own generations that only this process still holds.
    pub fn collect(&mut self, mut thaw: impl FnMut(Generation)) {
        self.watches.retain(|watch| {
            let alone = inspect(watch.segment) == Some((watch.mark, 1));
            if alone {
                // SAFETY: the address is our attachment.
                let _ = unsafe { shm::detach(watch.address) };
                if watch.generation.0 > self.inherited {
                    thaw(watch.generation);
                }
            }
            !alone
        });
    }
}

/// The mark of whatever `segment` names here, and how often it is attached.
fn inspect(segment: Segment) -> Option<(Mark, u64)> {
    let status = segment.status().ok()?;
    Some(((status.shm_segsz, status.shm_cpid, status.shm_ctime), status.shm_nattch))
}
