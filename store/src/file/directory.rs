//! Which directory takes pages when the user names none.

#![forbid(unsafe_code)]

use super::system::{FileSystem, Reserve};
use super::volume;
use std::io;
use std::path::{Path, PathBuf};

/// A directory with less room than this is chosen only if none has more.
const AMPLE_BYTES: u64 = 1 << 30;

/// A directory on a disk that this user can write, and never one in RAM, such as a tmpfs.
///
/// It is the first of `$TMPDIR`, `/var/tmp`, `/tmp`, `$XDG_CACHE_HOME`, `~/.cache`, `~` and the
/// working directory, except that a local disk goes before a network, and ample room before little.
pub fn default_spill_directory() -> Option<PathBuf> {
    best_of(&candidates())
}

/// The directories that may become the default, from the environment.
pub(crate) fn candidates() -> Vec<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let candidates = [
        variable("TMPDIR"),
        Some("/var/tmp".into()),
        Some("/tmp".into()),
        variable("XDG_CACHE_HOME"),
        variable("HOME").map(|home| home.join(".cache")),
        variable("HOME"),
        std::env::current_dir().ok(),
    ];
    candidates.into_iter().flatten().filter(|it| it.is_absolute()).collect()
}

pub(crate) fn best_of(candidates: &[PathBuf]) -> Option<PathBuf> {
    let mut best = None;
    for directory in candidates {
        match drawbacks(directory) {
            Some((false, false)) => return Some(directory.clone()),
            Some(rank) if best.as_ref().is_none_or(|(least, _)| rank < *least) => {
                best = Some((rank, directory));
            }
            _ => {}
        }
    }
    best.map(|(_, directory)| directory.clone())
}

/// Whether it is short of room, and whether it is remote. `None` if it will not do at all.
fn drawbacks(directory: &Path) -> Option<(bool, bool)> {
    let found = Disk::inspect(directory).ok().filter(|found| !found.is_in_memory)?;
    Some((found.room_bytes < AMPLE_BYTES, found.is_remote))
}

/// What the disk tier would find in a directory.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Disk {
    /// What it may use, which leaves some of the disk free.
    pub room_bytes: u64,
    /// Whether files there take RAM, as on a tmpfs.
    pub is_in_memory: bool,
    /// Whether a server or a FUSE daemon is behind it.
    pub is_remote: bool,
    /// Whether transfers bypass the page cache.
    pub is_direct: bool,
}

impl Disk {
    /// Makes an empty file with no name in `directory`, and looks at that.
    pub fn inspect(directory: &Path) -> io::Result<Self> {
        let (file, is_direct) = volume::create_file(directory)?;
        let system = FileSystem::of(&file);
        Ok(Self {
            room_bytes: system.room_bytes(Reserve::Ample),
            is_in_memory: system.is_in_memory(&file),
            is_remote: system.is_remote(),
            is_direct,
        })
    }
}
