//! Recognises programs whose memory a preloaded library cannot manage.
//!
//! The launcher asks before it starts the first program, and the runtime before every `exec`. So a
//! check is a dozen system calls, takes no lock of libc's, and is safe in the child of `vfork`.
//!
//! The crate serves farmem's other crates, and may change with them.

mod environment;
mod file;
mod program;

pub use environment::Environment;
pub use program::{find_program, obstacle};

use farmem_settings::Error;
use std::path::Path;

/// What keeps a program out of reach, and the way round it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Obstacle {
    what: &'static str,
    fix: &'static str,
}

impl Obstacle {
    /// The message about `program`.
    pub fn of(self, program: &Path) -> Error {
        // A program that is run by its descriptor still has a name.
        let named =
            program.starts_with("/proc/self").then(|| program.canonicalize().ok()).flatten();
        let name = named.as_deref().unwrap_or(program).display();
        Error::new(format!("{name} {}, so farmem cannot manage its memory", self.what), self.fix)
    }
}

/// The message for a program that is not run because of `obstacle`.
pub fn refusal(obstacle: &Error) -> Error {
    let fix = format!("{}; or leave out --strict", obstacle.fix);
    Error::new(format!("{}, and --strict refuses to run it", obstacle.cause), fix)
}
