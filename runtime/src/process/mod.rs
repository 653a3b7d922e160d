//! Being a guest in somebody else's process.

pub(crate) mod crew;
pub(crate) mod foreign_malloc;
pub mod fork;
pub mod libraries;
pub mod local_heap;
pub mod namespaces;
pub mod owner;
pub(crate) mod private_table;
pub mod report;
pub(crate) mod setup;
pub mod shield;
pub(crate) mod threads;

pub use crate::pager::stop_reusing_frames;
pub use setup::configure;
