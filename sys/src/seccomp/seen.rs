//! Filters that the program installs through libc, which farmem keeps copies of.

use super::bpf;
use super::calls::{NUMBERS, Verdict, slot};
use libc::{c_long, sock_filter};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr};

/// A copy of a filter.
pub struct Filter {
    program: Vec<sock_filter>,
    /// For each number, whether the call is allowed whatever its arguments.
    always_allows: [bool; NUMBERS],
    in_force: AtomicBool,
    earlier: AtomicPtr<Filter>,
}

/// The newest filter, in a list that is never freed. It stands for all threads, though a filter may
/// apply to only some.
static NEWEST: AtomicPtr<Filter> = AtomicPtr::new(std::ptr::null_mut());

impl Filter {
    /// A filter with this program. An empty one punishes every call.
    pub fn new(program: &[sock_filter]) -> Self {
        let allows = |number: usize| {
            let action = number.try_into().ok().and_then(|number| bpf::run(program, number, None));
            judge(action) == Verdict::Allowed
        };
        Self {
            program: program.to_vec(),
            always_allows: std::array::from_fn(allows),
            in_force: AtomicBool::new(true),
            earlier: AtomicPtr::default(),
        }
    }

    /// What it does with a call.
    pub fn verdict(&self, number: c_long, args: &[usize; 6]) -> Verdict {
        if self.always_allows[slot(number)] {
            return Verdict::Allowed;
        }
        judge(bpf::run(&self.program, number, Some(args)))
    }

    /// Stops respecting a filter that the kernel has refused.
    pub fn withdraw(&self) {
        self.in_force.store(false, SeqCst);
    }
}

fn judge(action: Option<u32>) -> Verdict {
    let action = action.unwrap_or(libc::SECCOMP_RET_KILL_PROCESS);
    match (action & libc::SECCOMP_RET_ACTION_FULL, action & libc::SECCOMP_RET_DATA) {
        (libc::SECCOMP_RET_ALLOW | libc::SECCOMP_RET_LOG, _) => Verdict::Allowed,
        // With zero, the call would pretend to have worked.
        (libc::SECCOMP_RET_ERRNO, errno @ 1..) => Verdict::Fails(errno.cast_signed()),
        _ => Verdict::Punished,
    }
}

pub fn add(filter: Filter) -> &'static Filter {
    let filter = &*Box::leak(Box::new(filter));
    let _ = NEWEST.fetch_update(SeqCst, SeqCst, |earlier| {
        filter.earlier.store(earlier, SeqCst);
        Some(std::ptr::from_ref(filter).cast_mut())
    });
    filter
}

fn in_force() -> impl Iterator<Item = &'static Filter> {
    // SAFETY: a link is null or points to a filter, and none is ever freed.
    let follow = |link: &AtomicPtr<Filter>| unsafe { link.load(SeqCst).as_ref() };
    std::iter::successors(follow(&NEWEST), move |filter| follow(&filter.earlier))
        .filter(|filter| filter.in_force.load(SeqCst))
}

pub fn count() -> usize {
    in_force().count()
}

/// The worst that any of them does with a call.
pub fn verdict(number: c_long, args: &[usize; 6]) -> Verdict {
    in_force().map(|filter| filter.verdict(number, args)).max().unwrap_or(Verdict::Allowed)
}
