//! The statistics of a run: what is counted, and the file that holds the totals.

mod counter;
mod figure;
mod file;

pub use counter::Counter;
pub use figure::Figure;
pub use file::StatsFile;
