//! The files: a magic string and a version, then checksummed chunks. See `docs/tapes.md`.

mod chunk;
mod codec;
mod fields;
mod preamble;
pub mod tape;
pub mod trace;

pub(crate) use chunk::write_error;
