//! Whether this process can have a pager, and what the pager needs to have at hand.

use super::setup::Setup;
use super::{owner, threads};
use farmem_sys::seccomp::{self, Filter};
use farmem_sys::{descriptors, registry, report, spare, standard_error};

/// The lowest limit on open files under which a pager works, before any server is counted.
const LEAST_DESCRIPTORS: usize = 16;
/// A server takes a connection for reads and one for writes, at the least.
const DESCRIPTORS_A_SERVER: usize = 2;
/// A child takes its own file, one for each of a few ancestors, and an eventfd.
const DESCRIPTORS_FOR_FILES: usize = 6;

/// Whether a pager could start just now. The user is told why not.
pub fn can_start(setup: &Setup) -> bool {
    // The pager would die with a `vfork` child, and take the parent's far pages along.
    if seccomp::stays_local() || !owner::is_current() {
        return false;
    }
    if registry::is_forbidden() {
        report::warn_once!(
            "this process's memory stays local, because it can start no thread after changing the \
             PID namespace of its children\n  fix: do the work in a child"
        );
        return false;
    }
    // One is for the userfaultfd, and one for the device or a file in `/proc`.
    if descriptors::limit() < least_limit(setup) || !spare::are_free(2) {
        report::warn_once!(
            "memory stays local, beyond the budget, while the program has no descriptor to spare\n  \
             fix: raise the limit on open files (ulimit -n)"
        );
        return false;
    }
    let allowed = filters_allow_paging(setup, None);
    if !allowed {
        seccomp::stay_local();
    }
    allowed
}

fn least_limit(setup: &Setup) -> usize {
    LEAST_DESCRIPTORS + DESCRIPTORS_A_SERVER * setup.settings.servers.len()
}

/// Whether the seccomp filters, with `coming` added, leave a pager what it needs. The user is told
/// if not.
pub fn filters_allow_paging(setup: &Setup, coming: Option<&Filter>) -> bool {
    const MOST_NAMED: usize = 6;
    let lacking = seccomp::lacking(setup.uses, coming);
    if !lacking.is_empty() {
        let named = lacking[..lacking.len().min(MOST_NAMED)].join(", ");
        let more = if lacking.len() > MOST_NAMED { " and more" } else { "" };
        report::warn_once!(
            "this process's memory stays local, beyond the budget, because a seccomp filter forbids \
             {named}{more}\n  fix: allow the calls that farmem's docs/seccomp.md lists"
        );
    }
    lacking.is_empty()
}

/// Makes sure that the messages of the pager's threads reach standard error. The caller is
/// shielded, and holds the address space's write lock.
pub fn ensure_messages(setup: &Setup) {
    standard_error::ensure_delivery(|life| threads::spawn(setup, c"farmem-stderr", life).is_ok());
}

/// Sets aside the descriptors that a fork takes: the child's userfaultfd, its way to each server or
/// file, and those that are open only for a moment. The caller holds the address space's write lock.
pub fn keep_descriptors_for_fork(setup: &Setup) {
    let wanted =
        2 + setup.settings.servers.len() + DESCRIPTORS_FOR_FILES * usize::from(setup.uses.files);
    spare::keep(if descriptors::limit() < least_limit(setup) { 0 } else { wanted });
}
