//! All of farmem's assembly. A port to another processor starts here.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
compile_error!("farmem runs on x86-64 Linux only");

mod arguments;
mod entry_points;
mod instructions;
mod relocation;
pub mod rseq;

pub use arguments::Arguments;
pub use instructions::compare_exchange_pair;
pub use instructions::frame_registers;
pub use instructions::snapshot;
pub(crate) use instructions::{AUDIT_ARCH, clone_and_run, syscall};
