//! What the benchmarks share: fair repetition, summaries and tables.
//!
//! Commands and servers are started through [`farmem_tests`].

mod figures;
mod measure;
pub mod memcached;
pub mod relay;
mod table;

pub use figures::Figures;
pub use measure::{geometric_mean, interleaved, median, medians, percentile, ratio, seconds};
pub use table::Table;
