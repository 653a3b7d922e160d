//! The ways in which userspace pagers break real programs, each tried with the pages really far.

mod allocators;
mod crashes;
mod model;
mod open_files;
mod sanitizers;
mod seccomp;
mod shared;
mod unprivileged;

use farmem_tests::{Compile, Counter, Memserver, NO_FAST_PATHS, Run, assert_cases_pass, c_program};

/// Runs the cases of each program on the fast paths, and with none of them against a TCP server.
macro_rules! cases {
    ($($name:ident $(= $program:expr)?,)*) => {$(
        mod $name {
            use super::*;

            fn program() -> Run {
                cases!(@program $name $($program)?)
            }

            #[test]
            fn embedded() {
                assert_cases_pass(&program());
            }

            #[test]
            fn tcp_without_fast_paths() {
                let server = Memserver::start("1G");
                let program = program().server(server.url());
                assert_cases_pass(&program.env("FARMEM_DISABLE", NO_FAST_PATHS));
            }
        }
    )*};
    (@program $name:ident) => { Run::new(c_program(stringify!($name))) };
    (@program $name:ident $program:expr) => { $program };
}

cases! {
    allocator,
    beyond_ram,
    credentials,
    descriptors,
    discard,
    errno,
    fork,
    futexes,
    lifetime = with_libraries(),
    liburing = Run::new(Compile::new("liburing.c").flags(["-luring"]).build()),
    limits,
    locking,
    own_jemalloc = Run::new(Compile::new("own_jemalloc.c").flags(["-l:libjemalloc.so.2"]).build()),
    own_malloc,
    own_memory,
    own_userfaultfd,
    pinned,
    protect,
    races,
    remap,
    signals,
    spawn,
    system_calls,
}

fn with_libraries() -> Run {
    let library =
        |copy| Compile::new("lifetime_library.c").flags(["-shared", "-fPIC", copy]).build();
    let program = Compile::new("lifetime.c").flags([library("-DLINKED")]).build();
    Run::new(program).env("LIBRARY", library("-DLOADED"))
}

#[test]
fn locked_memory_is_reported() {
    let run = Run::new(c_program("locking")).arg("lock_more_than_the_budget").local("4M").output();
    assert!(run.assert_paged().stat(Counter::PeakLockedBytes) >= 6 << 20, "{:?}", run.stats());
}

#[test]
fn a_program_starts_under_an_address_space_limit() {
    let limited = Run::new(c_program("fork_heap")).wrapped_in(["prlimit", "--as=536870912"]);
    assert_eq!(limited.local("4M").output().assert_paged().text(), "ok\n");
}

#[test]
fn a_shell_wrapper_pages_only_its_large_command() {
    let script = format!("ls / >/dev/null; {} 16; echo done", c_program("fork_heap").display());
    assert_eq!(Run::shell(&script).local("4M").output().assert_paged().text(), "ok\ndone\n");
    let small = Run::shell("for _ in 1 2 3; do ls / | wc -l; done").local("16M").output();
    assert_eq!(small.assert_success().stat(Counter::FaultsUnhinted), 0);
}
