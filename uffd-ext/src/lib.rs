//! userfaultfd and madvise for a pager, vectorized where the kernel allows.
//!
//! Everything works on Linux 6.1; [`Features`] says which faster calls this kernel has. Nothing here
//! allocates once a descriptor is open, or goes through a libc wrapper that farmem interposes.

mod access;
mod features;
mod handle;
pub mod sys;
mod unmap;

pub use access::{DEVICE_PATH, OpenError, open, open_device};
pub use farmem_sys::{Extent, PAGE_BYTES};
pub use features::Features;
pub use handle::{Fault, FaultKind, Protected, Short, Uffd, Wake};
pub use unmap::{Unmapped, open_own_pidfd, unmap};
