//! Knowing when no relative holds a frozen slab any more.
//!
//! Each `fork` that freezes slabs attaches an empty System V segment. Descendants inherit the
//! attachment along with the slabs, and lose it when they exit or exec, however that happens. So a
//! count of one means that the slabs are ours alone. If there is no segment to be had, those slabs
//! stay frozen until they are empty, which costs only far memory. So do the slabs that a process
//! inherited: a remote store lets only their maker write to them.

use super::slots::Generation;
use farmem_uffd::PAGE_BYTES;
use farmem_uffd::sys::{self, int};

/// A segment's size, which follows its generation, its maker and its birth. In another IPC namespace
/// its number may name another segment, even one of our own.
type Mark = (usize, libc::pid_t, libc::time_t);

struct Segment {
    generation: Generation,
    id: usize,
    mark: Mark,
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
        let bytes = 1 + crate::fit::<usize, _>(generation.0) % PAGE_BYTES;
        // SAFETY: the calls make, map and unlink a segment that nothing else uses. It holds no data,
        // and is readable by all so that it can still be counted after `setuid`.
        unsafe {
            let Ok(id) = sys::call(libc::SYS_shmget, [0, bytes, int(libc::IPC_CREAT | 0o444)])
            else {
                return;
            };
            let address = sys::call(libc::SYS_shmat, [id, 0, int(libc::SHM_RDONLY)]);
            let _ = sys::call(libc::SYS_shmctl, [id, int(libc::IPC_RMID)]);
            if let Some((address, (mark, _))) = address.ok().zip(inspect(id)) {
                self.segments.push(Segment { generation, id, mark, address });
            }
        }
    }

    /// Calls `thaw` for each of its own generations that only this process still holds.
    pub fn collect(&mut self, mut thaw: impl FnMut(Generation)) {
        self.segments.retain(|segment| {
            let alone = inspect(segment.id) == Some((segment.mark, 1));
            if alone {
                // SAFETY: the address is our attachment.
                let _ = unsafe { sys::call(libc::SYS_shmdt, [segment.address]) };
                if segment.generation.0 > self.inherited {
                    thaw(segment.generation);
                }
            }
            !alone
        });
    }
}

/// The mark of the segment that `id` names here, and how often it is attached.
fn inspect(id: usize) -> Option<(Mark, u64)> {
    // SAFETY: `shmid_ds` is plain data, which the call fills.
    let status = unsafe {
        let mut status: libc::shmid_ds = std::mem::zeroed();
        sys::call(libc::SYS_shmctl, [id, int(libc::IPC_STAT), &raw mut status as usize]).ok()?;
        status
    };
    Some(((status.shm_segsz, status.shm_cpid, status.shm_ctime), status.shm_nattch))
}
