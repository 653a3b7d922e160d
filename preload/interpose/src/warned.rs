//! The warnings that a process and its forks have given, so that a shell's loop gives each one once.

use farmem_sys::{PAGE_BYTES, call, memory};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// Hashes of warnings. One that is displaced by another is given again.
type Table = [AtomicU64; 256];

static TABLE: AtomicUsize = AtomicUsize::new(0);

/// The table, which a child shares if this was called before its `fork`.
pub fn table() -> Option<&'static Table> {
    if TABLE.load(Relaxed) == 0 {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        TABLE.store(memory::map_aside(PAGE_BYTES, access, libc::MAP_SHARED).ok()?, Relaxed);
    }
    // SAFETY: the mapping is a page of zeros at first, and stays.
    Some(unsafe { &*(TABLE.load(Relaxed) as *const Table) })
}

/// Whether `warning` is new. One that goes to `/dev/null` does not count as given.
pub fn is_first(warning: &str) -> bool {
    let mut hasher = DefaultHasher::new();
    warning.hash(&mut hasher);
    let hash = hasher.finish();
    let is_new =
        |table: &Table| table[usize::from(hash.to_le_bytes()[0])].swap(hash, Relaxed) != hash;
    !is_unheard() && table().is_none_or(is_new)
}

fn is_unheard() -> bool {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the call fills `status` in if it succeeds.
    unsafe {
        call(libc::SYS_fstat, [2, status.as_mut_ptr() as usize])
            .is_ok_and(|_| status.assume_init().st_rdev == libc::makedev(1, 3))
    }
}
