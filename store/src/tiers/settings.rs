//! Which tiers a store has.

#![forbid(unsafe_code)]

use std::path::PathBuf;

/// How pages are compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// With LZ4 or zstd, whichever pays for the pages at hand.
    #[default]
    Auto,
    /// With LZ4.
    Lz4,
    /// With zstd.
    Zstd,
    /// Not at all.
    Off,
}

/// The disk tier, which takes what the servers have no room for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spill {
    /// There is none.
    #[default]
    Off,
    /// It is in the [default directory](crate::default_spill_directory), if there is one.
    Auto,
    /// It is in this directory.
    Directory(PathBuf),
}

/// The tiers around a store's servers; see [`Prepared::with_tiers`](crate::Prepared::with_tiers).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tiers {
    /// How pages are compressed, for every tier.
    pub compression: Compression,
    /// Whether compressed pages stay in RAM while it has room. If not, they only pass through.
    pub keeps_in_ram: bool,
    /// The disk tier.
    pub spill: Spill,
    /// Whether the embedded store is the last tier when there is neither a server nor a disk.
    pub ends_in_embedded: bool,
    /// What holds until the first [`Store::set_allowance`](crate::Store::set_allowance).
    pub allowance_bytes: usize,
}

impl Tiers {
    /// Compressed RAM, and no disk, for a process that may hold `allowance_bytes` in all.
    pub fn new(allowance_bytes: usize) -> Self {
        Self {
            compression: Compression::Auto,
            keeps_in_ram: true,
            spill: Spill::Off,
            ends_in_embedded: false,
            allowance_bytes,
        }
    }
}
