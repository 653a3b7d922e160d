//! Finding the job's list of servers as the library loads, or beginning one.

use farmem_settings::var;
use farmem_store::Options;
use farmem_store::membership::{self, Membership};
use farmem_store::operate::Resolver;
use farmem_sys::{call, int, seccomp};
use std::os::fd::RawFd;

/// Without a list, as under some seccomp filters, the process keeps the servers that it starts with.
pub fn attach(options: &Options) {
    if options.servers.is_empty() || !seccomp::permits_inspecting_files() {
        return;
    }
    let variable = std::env::var(var::POOL).unwrap_or_default();
    let Some(found) = Membership::inherit(&variable, options).or_else(|| begin(options)) else {
        return;
    };
    if found.variable() != variable {
        // SAFETY: this runs before `main`, when no other thread reads the environment.
        unsafe { std::env::set_var(var::POOL, found.variable()) };
    }
    found.attach();
}

/// The descriptors that every child needs.
pub fn descriptors() -> impl Iterator<Item = &'static farmem_sys::descriptors::Sheltered> {
    membership::attached().into_iter().flat_map(Membership::descriptors)
}

/// Does what `farmem run` would have.
fn begin(options: &Options) -> Option<Membership> {
    let created = Membership::create(options).ok()?;
    let mut inherited = created.for_job().ok();
    if let Some(resolver) = created.into_resolver().filter(|_| inherited.is_some()) {
        // SAFETY: no pager has started, and the program has not begun.
        unsafe { start_resolver(resolver, &mut inherited) };
    }
    inherited
}

/// Runs `resolver` in a process that the program never has to wait for. It is made by bare system
/// calls, since libc's `fork` would run the handlers of a library that is still loading.
///
/// # Safety
/// No page is far, and the caller is shielded.
unsafe fn start_resolver(resolver: Resolver, inherited: &mut Option<Membership>) {
    // Orphans come back to process 1. `wait` overlooks a child that sends no signal at its end.
    let is_init = std::process::id() == 1;
    // SAFETY: the children use only the kept descriptors, and never return into the caller.
    unsafe {
        match call(libc::SYS_clone, []) {
            Ok(0) => {
                let _ = call(libc::SYS_setsid, []);
                if is_init || call(libc::SYS_clone, [int(libc::SIGCHLD)]) == Ok(0) {
                    // With it, the job would never seem to have ended.
                    *inherited = None;
                    close_all_but(resolver.descriptors());
                    resolver.run();
                }
                let _ = call(libc::SYS_exit_group, []);
            }
            Ok(child) if !is_init => _ = call(libc::SYS_wait4, [child, 0, int(libc::__WALL)]),
            _ => {}
        }
    }
}

/// # Safety
/// No other descriptor is used afterwards.
unsafe fn close_all_but(mut kept: Vec<RawFd>) {
    kept.sort_unstable();
    let firsts = std::iter::once(0).chain(kept.iter().map(|fd| fd + 1));
    for (first, next) in firsts.zip(kept.iter().chain([&RawFd::MAX])) {
        // SAFETY: the caller's guarantee. An empty range is refused.
        let _ = (first < *next)
            .then(|| unsafe { call(libc::SYS_close_range, [int(first), int(next - 1)]) });
    }
}
