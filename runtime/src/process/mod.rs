//! Being a guest in somebody else's process.

pub(crate) mod crew;
pub(crate) mod foreign_malloc;
pub mod fork;
pub mod libraries;
pub mod namespaces;
pub mod owner;
pub(crate) mod private_table;
pub(crate) mod setup;
pub(crate) mod threads;

pub use crate::pager::stop_reusing_frames;
pub use farmem_sys::{local_heap, report, shield};
pub use setup::configure;
