//! Being a guest in somebody else's process.

mod foreign_malloc;
pub mod fork;
pub mod libraries;
pub mod namespaces;
pub mod restrictions;

pub use crate::address_space::stop_reusing_frames;
pub use crate::host::owner;
pub use farmem_fltrace_record::note_allocation;
pub use farmem_sys::{local_heap, report, shield};

/// Reads the `FARMEM_*` variables, once. Without a budget the runtime stays out of the way.
pub fn configure() {
    crate::space::configure();
}
