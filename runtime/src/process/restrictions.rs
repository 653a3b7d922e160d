//! Calls by which a program restricts itself, and the pager with it: a seccomp filter, or a lower
//! limit on open files.

use crate::host::{owner, readiness, setup};
use crate::{address_space, space};
use farmem_sys::seccomp::{self, Filter};
use farmem_sys::{Errno, Result, report, shield};
use libc::sock_filter;

/// Gets ready for the seccomp filter `program`, which `install` then installs. Where it would leave
/// the pager without a call that it needs, every page is brought back first, and the pager ends.
///
/// `install_marker` installs a filter of farmem's own, in the calling thread only.
pub fn around_filter(
    program: &[sock_filter],
    install_marker: impl FnOnce(&'static [sock_filter]) -> Result,
    install: impl FnOnce() -> Result,
) -> Result {
    let Some(setup) = setup::current() else {
        // Only the shield and the local heap are at work, and they too make calls.
        shield::run(|| owner::is_current().then(|| seccomp::respect(Filter::new(program))));
        return install();
    };
    let respected = shield::run(move || {
        // No lock is held, so reading the program may fault.
        let filter = Filter::new(program);
        // A `vfork` child shares all that is noted here with a parent that has no such filter.
        let is_owner = owner::is_current();
        let pages = !seccomp::stays_local()
            && (!is_owner || readiness::filters_allow_paging(setup, Some(&filter)));
        if is_owner && !pages && !seccomp::stays_local() && !space::bring_all_back() {
            report::warn(
                "the program's seccomp filter is refused: some far pages cannot be fetched",
            );
            return Err(Errno(libc::ENOMEM));
        }
        if seccomp::needs_marker(&filter, !pages) && install_marker(seccomp::MARKER).is_ok() {
            if pages {
                report::warn_once!(
                    "the programs that this one executes stay local, because its seccomp filter \
                     forbids the child that would find out which calls they may make"
                );
            }
            is_owner.then(|| seccomp::respect(Filter::new(seccomp::MARKER)));
        }
        let respected = is_owner.then(|| seccomp::respect(filter));
        if is_owner && pages {
            let space = address_space::write();
            space.pager().inspect(|_| readiness::ensure_messages(setup));
        }
        Ok(respected)
    })?;
    install().inspect_err(|_| _ = respected.inspect(|filter| filter.withdraw()))
}

/// Follows a change of the limit on open files, which may leave the spare descriptors above it.
pub fn follow_descriptor_limit() {
    let Some(setup) = setup::current() else { return };
    if !shield::is_inside() && !seccomp::stays_local() && owner::is_current() {
        shield::run(move || {
            let space = address_space::write();
            if space.pager().is_some() {
                readiness::keep_descriptors_for_fork(setup);
                readiness::ensure_messages(setup);
            }
        });
    }
}
