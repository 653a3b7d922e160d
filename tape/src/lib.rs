//! Programmed prefetching for programs whose page order does not depend on their input.
//!
//! ```text
//! faults -> Recorder -> Trace -> plan -> Tape -> Player -> fetches and victims
//! ```
//!
//! Nothing here touches a program's memory: the runtime reports faults and carries out what is
//! decided. `docs/tapes.md` describes the file formats.

#![forbid(unsafe_code)]

mod format;
mod names;
mod oblivious;
mod page;
mod plan;
mod program;
mod recorder;
mod replay;
mod shelf;
mod strides;

pub use format::tape::{Pace, Tape};
pub use format::trace::{Access, Trace};
pub use names::Names;
pub use oblivious::dynamic_scheduler;
pub use page::{MappingName, PAGE_BYTES, Page, Thread};
pub use plan::{Eviction, PlanOptions, PlanSummary, plan};
pub use program::Program;
pub use recorder::{DEFAULT_MICROSET_PAGES, MAX_MICROSET_PAGES, Recorder};
pub use replay::{Fetch, Memory, Outcome, Player, Presence};
pub use shelf::Shelf;

/// The result of anything that reads or writes a trace or a tape.
pub type Result<T> = std::result::Result<T, farmem_settings::Error>;
