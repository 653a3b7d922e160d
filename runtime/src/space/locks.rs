//! Memory that stays local: the `mlock` family, and what the runtime pins.

use super::{bypasses, write};
use farmem_pages::Run;
use farmem_sys::{report, seccomp, shield};
use farmem_uffd::sys::{self, Result, int};

/// `mlock2`. The pages are brought in, and stay local beyond the budget.
pub fn mlock(address: usize, bytes: usize, flags: usize) -> Result {
    // SAFETY: locking changes no contents.
    let call = move |flags| unsafe { sys::forward(libc::SYS_mlock2, [address, bytes, flags]) };
    // A seccomp filter may allow only the call that the program named.
    if flags == 0 && (bypasses() || !seccomp::permits(libc::SYS_mlock2, [address, bytes, 1])) {
        // SAFETY: as above.
        let plain = move || unsafe { sys::forward(libc::SYS_mlock, [address, bytes]) };
        plain()?;
        if !bypasses() {
            let run = Run::covering(address, bytes);
            shield::run(move || write().update(run, |traits| traits.locked = true));
            // Pages may have left before the pager knew of the lock.
            return plain().inspect(|_| hold_resident(run));
        }
        return Ok(0);
    }
    if !bypasses() {
        // Locking on fault touches no page, so it can run under the lock.
        shield::run(move || {
            let mut space = write();
            let result = call(flags | libc::MLOCK_ONFAULT as usize);
            let locked = match result {
                Ok(_) => Run::covering(address, bytes),
                Err(_) => Run::EMPTY,
            };
            space.update(locked, |traits| traits.locked = true);
            result
        })?;
    }
    call(flags).inspect(|_| hold_resident(Run::covering(address, bytes)))
}

/// Takes the pages that locking has brought in off the budget, and counts them as locked.
fn hold_resident(run: Run) {
    if !bypasses() {
        shield::run(move || {
            let space = write();
            space.tell_pager(|pager| pager.review(&space.regions, run));
        });
    }
}

/// `munlock`.
pub fn munlock(address: usize, bytes: usize) -> Result {
    // SAFETY: unlocking changes no contents.
    let call = move || unsafe { sys::forward(libc::SYS_munlock, [address, bytes]) };
    if bypasses() {
        return call();
    }
    shield::run(move || {
        let mut space = write();
        call().inspect(|_| {
            space.update(Run::covering(address, bytes), |traits| traits.locked = false)
        })
    })
}

/// `mlockall`. Everything stays local from then on, and the user is told.
pub fn mlockall(flags: i32) -> Result {
    // SAFETY: locking changes no contents.
    let call = move |flags| unsafe { sys::forward(libc::SYS_mlockall, [int(flags)]) };
    if !bypasses() && flags & !libc::MCL_ONFAULT != 0 {
        const FILLS: i32 = libc::MCL_CURRENT | libc::MCL_ONFAULT;
        let managed = shield::run(move || {
            let mut space = write();
            call(flags | libc::MCL_ONFAULT)?;
            report::warn_once!(
                "the program called mlockall, so the memory that it locks stays local, beyond --local"
            );
            space.locks_future =
                (flags & libc::MCL_FUTURE != 0).then_some(flags & libc::MCL_ONFAULT == 0);
            if flags & libc::MCL_CURRENT != 0 {
                space.update(Run::ALL, |traits| traits.locked = true);
            }
            Ok(space
                .regions
                .within(Run::ALL)
                .filter(|_| flags & FILLS == libc::MCL_CURRENT)
                .collect::<Vec<_>>())
        })?;
        // The rest stays locked on fault: the runtime's own tables and buffers are mostly empty.
        for (run, _) in managed.iter().filter(|(_, traits)| traits.protection != libc::PROT_NONE) {
            // SAFETY: locking changes no contents. Like `mlockall`, it goes on past a failure.
            let _ =
                unsafe { sys::call(libc::SYS_mlock, [run.first.address(), run.extent().bytes]) };
        }
        hold_resident(Run::ALL);
        return Ok(0);
    }
    call(flags)
}

/// `munlockall`.
pub fn munlockall() -> Result {
    shield::run(|| {
        let mut space = write();
        space.locks_future = None;
        space.update(Run::ALL, |traits| traits.locked = false);
        // SAFETY: unlocking changes no contents.
        unsafe { sys::forward(libc::SYS_munlockall, []) }
    })
}

/// Keeps the pages of a range local from their next touch until they are unmapped.
pub fn pin(address: usize, bytes: usize) {
    if !bypasses() {
        shield::run(move || {
            write().update(Run::covering(address, bytes), |traits| traits.pinned = true)
        });
    }
}

/// Makes a range present and writable until it is unmapped, for a writer that cannot wait for a page.
pub fn anchor(address: usize, bytes: usize) {
    if !bypasses() {
        pin(address, bytes);
        // SAFETY: this changes no contents.
        let _ = unsafe {
            sys::madvise(Run::covering(address, bytes).extent(), libc::MADV_POPULATE_WRITE)
        };
    }
}
