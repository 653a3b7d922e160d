//! The Loading Zone: prefetched items on their way to the application.
//!
//! `ring` guarantees that an item is never torn and that the producer never waits. `changes`
//! guarantees that it is never stale. Both take their atomics from here, so that the loom model
//! can compile them against its own.

#![forbid(unsafe_code)]

mod changes;
mod ring;

pub use changes::Changes;
pub use ring::{Geometry, Head, Label, Producer, Zone};
use std::sync::atomic::{AtomicU64, fence};
