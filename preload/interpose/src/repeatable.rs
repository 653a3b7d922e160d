//! Making jemalloc put each block in the same place in every run.

use crate::jemalloc_api::mallctl;

/// Makes the place of each block independent of time, as a tape needs.
pub fn stop_decay() {
    // Years rather than never, which would also keep jemalloc from returning huge blocks at once.
    let mut decay_ms: isize = 1 << 36;
    for name in [c"arenas.dirty_decay_ms", c"arena.0.dirty_decay_ms"] {
        let (new, none) = ((&raw mut decay_ms).cast(), std::ptr::null_mut());
        // SAFETY: both controls take an `ssize_t`, and the old value is not asked for.
        unsafe { mallctl(name.as_ptr(), none, none.cast(), new, std::mem::size_of::<isize>()) };
    }
}

/// Makes the place of the calling thread's blocks independent of other threads, as a tape needs.
///
/// Otherwise all threads take huge blocks from one arena, in the order in which they get there.
pub fn take_own_arena(thread_number: u32) {
    /// An arena outlives its thread, so a program that keeps starting threads must run out of them.
    const MAX_ARENAS: u32 = 64;
    if thread_number > MAX_ARENAS {
        return;
    }
    let (mut arena, mut bytes, none) = (0_u32, std::mem::size_of::<u32>(), std::ptr::null_mut());
    let arena = (&raw mut arena).cast();
    // SAFETY: the first control gives an `unsigned`, and the second takes one.
    unsafe {
        if mallctl(c"arenas.create".as_ptr(), arena, &raw mut bytes, none, 0) == 0 {
            mallctl(c"thread.arena".as_ptr(), none, none.cast(), arena, bytes);
        }
    }
}
