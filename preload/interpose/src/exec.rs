//! Every way to start a program, each of which first warns if farmem cannot reach that program.
//!
//! Under `--strict` the call fails with `EPERM` instead. The checks may run in the child of `vfork` or
//! in a signal handler, so they run inside the shield, and leave it before the program starts.

use crate::{next, warned};
use farmem_reach::{Environment, Obstacle};
use farmem_runtime::process::{report, shield};
use farmem_settings::{JobSettings, var};
use farmem_sys::arch::Arguments;
use farmem_sys::seccomp;
use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// How this process started. A program that clears its environment does not change it.
struct Run {
    strict: bool,
    /// What was wrong with its own environment, which has been reported.
    inherited: Option<Obstacle>,
}

/// Unset if the process links farmem, or has no budget. What it starts is then no part of a run.
static RUN: OnceLock<Run> = OnceLock::new();

/// How a call names its program. Each `usize` is the address of a string.
#[derive(Clone, Copy)]
pub enum Program {
    Path(usize),
    /// A name to look for in `PATH`.
    Name(usize),
    /// A path from a directory's descriptor. If it is empty, the descriptor is the program's.
    At(c_int, usize),
    Shell,
}

/// # Safety
/// `address` is null or a string that outlives the result.
unsafe fn string<'a>(address: usize) -> &'a [u8] {
    // SAFETY: passed on to the caller.
    if address == 0 { b"" } else { unsafe { CStr::from_ptr(address as *const c_char) }.to_bytes() }
}

/// # Safety
/// `list` is null or a list of strings that ends in null, and outlives the result.
unsafe fn environment<'a>(list: usize) -> Environment<'a> {
    // SAFETY: passed on to the caller.
    unsafe {
        let entry = |index| if list == 0 { 0 } else { *(list as *const usize).add(index) };
        Environment::new((0..).map(entry).take_while(|&entry| entry != 0).map(|it| string(it)))
    }
}

fn environ() -> usize {
    // SAFETY: like libc's own callers, ours do not change the environment meanwhile.
    unsafe { libc::environ as usize }
}

/// Notes how the process started. Call it shielded, and before a session is begun.
pub fn configure() {
    // SAFETY: this runs before `main`, when nobody changes the environment.
    let own = unsafe { environment(environ()) };
    if !own.has_farmem() {
        return;
    }
    let strict = JobSettings::from_env().unwrap_or_else(|error| report::fatal(error)).strict;
    let run = RUN.get_or_init(|| Run { strict, inherited: own.obstacle() });
    // No process saw the first one of a run start.
    if let Some(obstacle) = run.inherited.filter(|_| std::env::var_os(var::SESSION).is_none()) {
        match obstacle.of(Path::new("/proc/self/exe")) {
            error if strict => report::fatal(farmem_reach::refusal(&error)),
            error => report::warn(format_args!("warning: {error}")),
        }
    }
}

/// Says whether `program` may start with the environment at `variables`, and warns if need be.
///
/// # Safety
/// The addresses are as `execve` takes them.
pub unsafe fn admit(program: Program, variables: usize) -> bool {
    let Some(run) = RUN.get().filter(|_| !shield::is_inside()) else { return true };
    if !seccomp::permits_inspecting_files() {
        return true;
    }
    // SAFETY: passed on to the caller. No lock is held while they are read, so that may fault.
    let find_obstacle = move || unsafe {
        let text = |address| OsStr::from_bytes(string(address));
        let path = match program {
            Program::Path(path) | Program::At(libc::AT_FDCWD, path) => PathBuf::from(text(path)),
            Program::Name(name) => {
                farmem_reach::find_program(text(name), environment(environ()).search)?
            }
            Program::At(fd, path) if text(path).is_empty() => format!("/proc/self/fd/{fd}").into(),
            Program::At(fd, path) => Path::new(&format!("/proc/self/fd/{fd}")).join(text(path)),
            Program::Shell => "/bin/sh".into(),
        };
        let of_variables = environment(variables).obstacle();
        farmem_reach::obstacle(&path, of_variables.filter(|&it| Some(it) != run.inherited))
    };
    shield::run(move || {
        let Some(obstacle) = find_obstacle() else { return true };
        if run.strict {
            report::warn(farmem_reach::refusal(&obstacle));
        } else if warned::is_first(&obstacle.cause) {
            report::warn(format_args!("warning: {obstacle}"));
        }
        if !run.strict {
            farmem_runtime::job::expect_out_of_reach();
        }
        !run.strict
    })
}

extern "C" fn refuse_with_errno() -> isize {
    crate::fail(libc::EPERM)
}

extern "C" fn refuse_with_null() -> usize {
    crate::fail(libc::EPERM);
    0
}

extern "C" fn refuse_with_result() -> c_int {
    libc::EPERM
}

/// The environment that follows the null argument of `execle`.
///
/// # Safety
/// The arguments are `execle`'s.
unsafe fn after_null(arguments: Arguments) -> usize {
    // SAFETY: passed on to the caller.
    unsafe { (1..).find(|&index| arguments.get(index) == 0).map_or(0, |at| arguments.get(at + 1)) }
}

/// Exports functions that jump to libc's, or else to one that fails in the same way as it.
macro_rules! checked {
    ($arguments:ident; $($name:ident: $program:expr, $variables:expr, $refuse:ident;)*) => {$(
        const _: () = {
            #[allow(unused_variables, reason = "the shell is named by no argument")]
            unsafe extern "C" fn destination($arguments: Arguments) -> usize {
                // SAFETY: the caller has passed this function's arguments.
                let admitted = unsafe { admit($program, $variables) };
                if admitted { next::$name() as usize } else { $refuse as *const () as usize }
            }

            farmem_sys::export_variadic_trampoline!(destination: $name);
        };
    )*};
}

checked! {
    given;
    execl: Program::Path(given.get(0)), environ(), refuse_with_errno;
    execle: Program::Path(given.get(0)), after_null(given), refuse_with_errno;
    execlp: Program::Name(given.get(0)), environ(), refuse_with_errno;
    execv: Program::Path(given.get(0)), environ(), refuse_with_errno;
    execve: Program::Path(given.get(0)), given.get(2), refuse_with_errno;
    execvp: Program::Name(given.get(0)), environ(), refuse_with_errno;
    execvpe: Program::Name(given.get(0)), given.get(2), refuse_with_errno;
    execveat: Program::At(crate::low_int(given.get(0)), given.get(1)), given.get(3), refuse_with_errno;
    fexecve: Program::At(crate::low_int(given.get(0)), 0), given.get(2), refuse_with_errno;
    posix_spawn: Program::Path(given.get(1)), given.get(5), refuse_with_result;
    posix_spawnp: Program::Name(given.get(1)), given.get(5), refuse_with_result;
    system: Program::Shell, environ(), refuse_with_errno;
    popen: Program::Shell, environ(), refuse_with_null;
}
