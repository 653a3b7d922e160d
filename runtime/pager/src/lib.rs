//! The core of the pager: fault, fetch, evict.
//!
//! It starts no thread and has no global state. It reaches the kernel through [`Kernel`] and the rest
//! of farmem through [`Budget`], [`Planner`] and [`Observer`], so the simulation runs this very code.
//!
//! | Module | Its job |
//! |---|---|
//! | `handler` | Serving the faults that trap |
//! | `hints` | Serving the misses that a hint catches |
//! | `worker` | Moving pages in and out, for both |
//! | `supplier` | Every call that waits for the store |
//! | `mappings` | Following changes to the address space |
//! | `pager` | What all of those share |
//! | `ledger`, `residents`, `slots` | Where each page is |
//! | `account` | The room that is left in the budget |
//!
//! Locks are taken in the order address space, worker, shard or slabs. Whoever holds one takes no
//! fault on the program's memory, runs no signal handler, and does not wait for the store.
//!
//! The crate serves farmem's runtime, and may change with it.

mod account;
mod budget;
mod fingerprint;
mod gate;
mod handler;
mod hints;
mod kernel;
mod lanes;
mod ledger;
mod linux;
mod locks;
mod mappings;
mod observer;
mod pager;
mod residents;
mod slots;
mod supplier;
mod worker;

pub use budget::{Budget, Usage};
pub use gate::{Gate, Pass};
pub use handler::{Advice, FaultHandler, FaultingThreads, MAX_HANDLERS, Planner};
pub use hints::{HintContext, HintWorkers, Pending, Waiting, is_ready, pages_of};
pub use kernel::{Kernel, Scope};
pub use lanes::Lanes;
pub use ledger::Ledger;
pub use linux::Linux;
pub use observer::{Cause, Observer, Peek, Trapped};
pub use pager::{Config, Pager};
pub use residents::{Picker, VictimPlanner};
pub use supplier::Supplier;
pub use worker::{FetchRequest, Reclaimed, Urgency, Worker};

use std::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize, Ordering};
