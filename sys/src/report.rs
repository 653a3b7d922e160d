//! Messages for the user, from any thread of the runtime.

use crate::standard_error;
use crate::{Errno, forward, int};
use std::fmt::Display;

/// The exit status of a program that farmem ends.
pub const FAILURE_STATUS: i32 = 125;

/// Prints a warning.
pub fn warn(message: impl Display) {
    standard_error::write(&format!("farmem: {message}\n"));
}

/// Prints a warning, the first time that this line is reached.
#[macro_export]
macro_rules! warn_once {
    ($($message:tt)*) => {{
        static WARNED: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
        if !WARNED.swap(true, std::sync::atomic::Ordering::Relaxed) {
            $crate::report::warn(format_args!($($message)*));
        }
    }};
}
pub use warn_once;

fn exit() -> ! {
    loop {
        // SAFETY: this ends the process, running none of its code.
        let _ = unsafe { forward(libc::SYS_exit_group, [int(FAILURE_STATUS)]) };
    }
}

/// Ends the program at once, since it cannot go on without reading wrong data.
#[cold]
pub fn fatal(message: impl Display) -> ! {
    warn(message);
    exit()
}

/// Ends the program because the runtime cannot get memory of its own. Allocates nothing.
#[cold]
pub fn out_of_memory(_cause: Errno) -> ! {
    standard_error::write(
        "farmem: cannot map memory for the pager itself\n  \
         fix: raise the address-space limit (ulimit -v) or vm.max_map_count, or lower --local\n",
    );
    exit()
}

/// Ends the program because a system call that should not fail did.
#[cold]
pub fn kernel_refused(to_do: &str, cause: impl Display) -> ! {
    fatal(format_args!(
        "the kernel refused to {to_do}: {cause}\n  \
         fix: check the limits on memory, processes and open files, and any seccomp filter"
    ))
}
