//! Slabs of far memory: the [`Store`] interface and its transports.
//!
//! The hidden modules are shared with the memory server and the tests, and may change.

pub mod descriptors;
mod embedded;
mod error;
mod file;
mod interface;
mod link;
mod listed;
mod names;
mod options;
mod pool;
mod populate;
mod site;
mod speed;
mod table;
mod tcp;
mod tiers;
mod url;
mod variables;
mod zeroed;

#[doc(hidden)]
pub mod conformance;
#[doc(hidden)]
pub mod fuzzing;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod key;
#[doc(hidden)]
pub mod mapping;
#[doc(hidden)]
pub mod membership;
#[doc(hidden)]
pub mod operate;
#[cfg(feature = "rdma")]
#[doc(hidden)]
pub mod rdma;
#[doc(hidden)]
pub mod redis;
#[doc(hidden)]
pub mod resp;
#[doc(hidden)]
pub mod socket;
#[doc(hidden)]
pub mod wire;

pub use error::{Error, ErrorKind, Result};
pub use file::{Disk, default_spill_directory};
pub use interface::*;
pub use options::{Options, Prepared, connect};
pub use populate::FreshSlab;
pub use speed::DiskSpeed;
pub use tiers::{Compression, Spill, Tiers};
pub use url::directory_of;
