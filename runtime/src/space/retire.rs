//! Ending the pager for good, while the program runs on.

use super::hold::{Hold, is_far, runs_where};
use super::write;
use farmem_pages::Run;
use farmem_sys::{seccomp, spare};
use std::mem::ManuallyDrop;

/// Fetches every far page, ends the pager's threads, and leaves all memory to the kernel from then
/// on. False if a page could not be fetched, and then the pager goes on. The caller is shielded.
pub(crate) fn bring_all_back() -> bool {
    let mut holds = Vec::new();
    let mut space = write();
    // Other threads may map more, and pages may leave that until it is held too.
    while space.pager().is_some() && !runs_where(Run::ALL, is_far).is_empty() {
        drop(space);
        let hold = Hold::new(Run::ALL);
        if !hold.fetch_far() {
            return false;
        }
        holds.push(hold);
        space = write();
    }
    space.set_fork_advice(Run::ALL, libc::MADV_DOFORK);
    space.stop_watching();
    for (run, _) in space.regions.within(Run::ALL).collect::<Vec<_>>() {
        space.unmanage(run);
    }
    seccomp::stay_local();
    crate::tape::switch_off();
    drop(space.paging.take().map(|(_, kernel)| ManuallyDrop::into_inner(kernel)));
    spare::keep(0);
    crate::job::stop_threads(|| drop(space));
    crate::job::retire();
    true
}
