//! The statistics of a run: what is counted, and the file that holds the totals.

mod counter;
mod file;

pub use counter::Counter;
pub use file::StatsFile;
