//! Which executable a trace came from.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use twox_hash::XxHash3_64;

/// The start of an executable holds its headers and its build ID.
const HASHED_BYTES: u64 = 64 << 10;

/// An executable.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Program {
    /// Its file name, for messages.
    pub name: String,
    /// A hash of its size and first bytes, which a copy keeps and a new build changes.
    pub fingerprint: u64,
}

impl Program {
    /// Identifies the executable at `path`, following links.
    pub fn at(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let size = file.metadata()?.len();
        let mut start = Vec::new();
        file.take(HASHED_BYTES).read_to_end(&mut start)?;
        let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        Ok(Self {
            name: real.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            fingerprint: XxHash3_64::oneshot_with_seed(size, &start),
        })
    }
}
