//! `madvise`, as the program calls it.

use super::regions::Traits;
use super::{Space, bypasses, loans, write};
use farmem_pages::{PAGE_BYTES, Page, Run};
use farmem_sys::shield;
use farmem_uffd::Extent;
use farmem_uffd::sys::{self, Errno, Result, int};

const MADV_GUARD_INSTALL: i32 = 102;
const MADV_GUARD_REMOVE: i32 = 103;

/// `madvise`.
///
/// # Safety
/// As for the system call.
pub unsafe fn madvise(address: usize, bytes: usize, advice: i32) -> Result {
    // SAFETY: passed on to the caller; a part of the range is as good as the whole.
    let advise = |address, bytes, advice| unsafe {
        sys::forward(libc::SYS_madvise, [address, bytes, int(advice)])
    };
    let call = move || advise(address, bytes, advice);
    let run = Run::covering(address, bytes);
    let set: fn(&mut Traits) = match advice {
        _ if bypasses()
            || !address.is_multiple_of(PAGE_BYTES)
            || address.checked_add(bytes).is_none() =>
        {
            return call();
        }
        libc::MADV_DONTNEED | libc::MADV_DONTNEED_LOCKED | libc::MADV_FREE | MADV_GUARD_INSTALL => {
            return shield::run(move || {
                let Some(parts) = loans::watched_parts(address, bytes) else {
                    return discard(run, advice, advise);
                };
                let apply = |(part, watched): (Run, bool)| match part.extent() {
                    Extent { start, bytes } if watched => advise(start, bytes, advice),
                    _ => discard(part, advice, advise),
                };
                parts.into_iter().map(apply).try_fold(Ok(0), |outcome, result| match result {
                    Err(errno) if errno.0 != libc::ENOMEM => Err(errno),
                    _ => Ok(outcome.and(result)),
                })?
            });
        }
        libc::MADV_HUGEPAGE | libc::MADV_COLLAPSE | libc::MADV_MERGEABLE => {
            return shield::run(move || {
                let space = super::read();
                let paged = space.pager().is_some() && space.regions.within(run).next().is_some();
                if paged { Ok(0) } else { call() }
            });
        }
        libc::MADV_WIPEONFORK => |traits| traits.wipe_on_fork = true,
        libc::MADV_KEEPONFORK => |traits| traits.wipe_on_fork = false,
        libc::MADV_DONTFORK => |traits| traits.dont_fork = true,
        libc::MADV_DOFORK => |traits| traits.dont_fork = false,
        MADV_GUARD_REMOVE => |traits| traits.guard = false,
        _ => return call(),
    };
    shield::run(move || {
        let mut space = write();
        let result = call();
        // The kernel steps over unmapped holes, and reports them afterwards.
        if matches!(result, Ok(_) | Err(Errno(libc::ENOMEM))) {
            space.update(run, set);
        }
        if advice == libc::MADV_DOFORK {
            space.set_fork_advice(run, libc::MADV_DONTFORK);
        }
        result
    })
}

/// Applies advice that discards contents.
fn discard(run: Run, advice: i32, advise: impl Fn(usize, usize, i32) -> Result) -> Result {
    let mut space = write();
    let result = discard_parts(&space, run, advice, advise);
    if advice == MADV_GUARD_INSTALL && result.is_ok() {
        space.update(run, |traits| traits.guard = true);
    }
    result
}

/// Goes one managed part at a time, so that an error leaves no doubt about which pages are gone.
fn discard_parts(
    space: &Space,
    run: Run,
    advice: i32,
    advise: impl Fn(usize, usize, i32) -> Result,
) -> Result {
    let apply = |part: Run, advice| advise(part.first.address(), part.extent().bytes, advice);
    if space.pager().is_none() || run.end == Page::LIMIT {
        return apply(run, advice);
    }
    // `MADV_FREE` lets the kernel drop a page unseen, so it is dropped now.
    let managed_advice = if advice == libc::MADV_FREE { libc::MADV_DONTNEED } else { advice };
    let (mut outcome, mut next) = (Ok(0), run.first);
    let end = [(Run::new(run.end, 0), Traits::default())];
    for (part, _) in space.regions.within(run).chain(end) {
        let gap = Run { first: std::mem::replace(&mut next, part.end), end: part.first };
        for (piece, managed) in
            [(gap, false), (part, true)].into_iter().filter(|(piece, _)| !piece.is_empty())
        {
            match apply(piece, if managed { managed_advice } else { advice }) {
                Ok(_) => {}
                hole @ Err(Errno(libc::ENOMEM)) => outcome = hole,
                error => return error,
            }
            if managed {
                space.tell_pager(|pager| pager.forget(piece));
            }
        }
    }
    outcome
}

/// `process_madvise`. What only a process itself may ask for is done range by range.
///
/// # Safety
/// As for the system call.
pub unsafe fn process_madvise(
    pidfd: i32,
    vector: *const libc::iovec,
    count: usize,
    advice: i32,
    flags: u32,
) -> Result {
    // SAFETY: passed on to the caller.
    let call = |count| unsafe {
        sys::forward(
            libc::SYS_process_madvise,
            [int(pidfd), vector as usize, count, int(advice), flags as usize],
        )
    };
    let harmless = [libc::MADV_COLD, libc::MADV_PAGEOUT, libc::MADV_WILLNEED, libc::MADV_COLLAPSE];
    if bypasses()
        || harmless.contains(&advice)
        || vector.is_null()
        || count > libc::UIO_MAXIOV as usize
    {
        return call(count);
    }
    // The kernel accepts the other advice only for the caller.
    call(0)?;
    let mut done_bytes = 0;
    for index in 0..count {
        // SAFETY: the caller passes `count` ranges, and vouches for the advice.
        let outcome = unsafe {
            let range = vector.add(index).read();
            madvise(range.iov_base as usize, range.iov_len, advice).map(|_| range.iov_len)
        };
        match outcome {
            Ok(bytes) => done_bytes += bytes,
            Err(_) if done_bytes > 0 => break,
            error => return error,
        }
    }
    Ok(done_bytes)
}
