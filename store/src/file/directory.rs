//! Which directory takes pages when the user names none.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A directory with less room than this is chosen only if none has more.
const AMPLE_BYTES: u64 = 1 << 30;

/// tmpfs, ramfs and hugetlbfs, as `statfs` names them.
const IN_MEMORY: [u32; 3] = [0x0102_1994, 0x8584_58f6, 0x9584_58f6];
/// NFS, FUSE, CIFS, SMB2, Ceph, 9P, Lustre and GPFS.
const REMOTE: [u32; 8] = [
    0x6969,
    0x6573_5546,
    0xff53_4d42,
    0xfe53_4d42,
    0x00c3_6400,
    0x0102_1997,
    0x0bd0_0bd0,
    0x4750_4653,
];

/// A directory on a disk that this user can write, and never one in RAM, such as a tmpfs.
///
/// It is the first of `$TMPDIR`, `/var/tmp`, `/tmp`, `$XDG_CACHE_HOME`, `~/.cache`, `~` and the
/// working directory, except that a local disk goes before a network, and ample room before little.
pub fn default_spill_directory() -> Option<PathBuf> {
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
    let mut best = None;
    for directory in candidates.into_iter().flatten().filter(|it| it.is_absolute()) {
        match drawbacks(&directory) {
            Some((false, false)) => return Some(directory),
            Some(rank) if best.as_ref().is_none_or(|(least, _)| rank < *least) => {
                best = Some((rank, directory));
            }
            _ => {}
        }
    }
    best.map(|(_, directory)| directory)
}

/// Whether it is short of room, and whether it is remote. `None` if it will not do at all.
fn drawbacks(directory: &Path) -> Option<(bool, bool)> {
    let path = CString::new(directory.as_os_str().as_bytes()).ok()?;
    // SAFETY: the path is a string, and zeros are a valid result, which the call overwrites.
    let system = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        let usable = libc::statfs(path.as_ptr(), &raw mut system) == 0
            && libc::access(path.as_ptr(), libc::W_OK | libc::X_OK) == 0;
        usable.then_some(system)?
    };
    let kind = u32::try_from(system.f_type).ok()?;
    let metadata = directory.metadata().ok().filter(|it| it.is_dir())?;
    let room = system.f_bavail.saturating_mul(system.f_frsize.unsigned_abs());
    (!IN_MEMORY.contains(&kind) && !is_ram_disk(metadata.dev()))
        .then_some((room < AMPLE_BYTES, REMOTE.contains(&kind)))
}

/// Whether a block device is zram or brd.
fn is_ram_disk(device: u64) -> bool {
    let link = format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device));
    std::fs::read_link(link).is_ok_and(|target| {
        let name = target.file_name().unwrap_or_default().as_bytes();
        name.starts_with(b"zram") || name.starts_with(b"ram")
    })
}
