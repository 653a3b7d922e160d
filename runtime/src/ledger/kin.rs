//! Knowing when no relative holds a frozen slab any more.
//!
//! Each `fork` that freezes slabs attaches an empty System V segment. Descendants inherit the
//! attachment along with the slabs, and lose it when they exit or exec, however that happens. So a
//! count of one means that the slabs are ours alone. If there is no segment to be had, those slabs
//! stay frozen until they are empty, which costs only far memory. So do the slabs that a process
//! inherited: a remote store lets only their maker write to them.

use super::slots::Generation;
use farmem_uffd::sys::{self, int};

struct Segment {
    generation: Generation,
    id: usize,
    address: usize,
}

#[derive(Default)]
pub struct Kin {
    segments: Vec<Segment>,
    generations: u64,
    /// The generations up to this one are an ancestor's.
    inherited: u64,
}

impl Kin {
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
        // SAFETY: the calls make, map and unlink a segment that nothing else uses. It holds no data,
        // and is readable by all so that it can still be counted after `setuid`.
        unsafe {
            let Ok(id) = sys::call(libc::SYS_shmget, [0, 1, int(libc::IPC_CREAT | 0o444)]) else {
                return;
            };
            let address = sys::call(libc::SYS_shmat, [id, 0, int(libc::SHM_RDONLY)]);
            let _ = sys::call(libc::SYS_shmctl, [id, int(libc::IPC_RMID)]);
            self.segments.extend(address.map(|address| Segment { generation, id, address }));
        }
    }

    /// Calls `thaw` for each of its own generations that only this process still holds.
    pub fn collect(&mut self, mut thaw: impl FnMut(Generation)) {
        self.segments.retain(|segment| {
            // SAFETY: `shmid_ds` is plain data that the call fills; the address is our attachment.
            unsafe {
                let mut status: libc::shmid_ds = std::mem::zeroed();
                let args = [segment.id, int(libc::IPC_STAT), &raw mut status as usize];
                let counted = sys::call(libc::SYS_shmctl, args).is_ok();
                // In another IPC namespace the number may name somebody else's segment.
                let alone = counted && status.shm_segsz == 1 && status.shm_nattch == 1;
                if alone {
                    let _ = sys::call(libc::SYS_shmdt, [segment.address]);
                    if segment.generation.0 > self.inherited {
                        thaw(segment.generation);
                    }
                }
                !alone
            }
        });
    }
}
