//! A profile in the formats of other viewers.

mod firefox;
mod pprof;
mod protobuf;

use std::io::{self, Write};

use crate::analysis::Profile;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Format {
    /// For `go tool pprof`, and whatever else reads its gzipped protocol buffers
    Pprof,
    /// For profiler.firefox.com: JSON, with a timeline for each thread
    Firefox,
}

impl Format {
    pub fn write(self, out: &mut dyn Write, profile: &Profile) -> io::Result<()> {
        match self {
            Self::Pprof => pprof::write(out, profile),
            Self::Firefox => firefox::write(out, profile),
        }
    }
}
