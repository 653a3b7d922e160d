//! The contract between a hinted program and the runtime. `include/farmem.h` mirrors it.
//!
//! Programs are compiled against this layout, so it only ever grows at the end of [`Runtime`].
//!
//! The hit test for an address is:
//!
//! ```text
//! leaf = directory[(address >> LEAF_SHIFT) % DIRECTORY_ENTRIES]
//! hit  = leaf is null, or leaf[(address >> PAGE_SHIFT) % LEAF_WORDS] & (READ_HIT or WRITE_HIT)
//! ```
//!
//! Both loads are relaxed, and leaves are never unmapped. A reclaim policy that wants to hear of the
//! next access clears the hit bits, so the hit path itself never stores.

pub use crate::layout::*;
pub use crate::link::{install, runtime};
