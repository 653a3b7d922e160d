//! What a file system is, and what it takes to use it well.

use crate::PAGE_BYTES;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;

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
const OVERLAY: u32 = 0x794c_7630;
const BTRFS: u32 = 0x9123_683e;

const FS_NOCOW_FL: libc::c_int = 0x0080_0000;
const FS_IOC_FIEMAP: libc::Ioctl = 0xc020_660b;

/// How much of a disk is left free, for everything else on the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reserve {
    /// 64 MiB.
    Least,
    /// A tenth of the disk, but at least that and at most 4 GiB.
    Ample,
}

/// A file system at one moment.
pub(super) struct FileSystem {
    kind: u32,
    size_bytes: u64,
    available_bytes: u64,
}

impl FileSystem {
    /// The one that holds an open file or directory. If that fails, one with no room.
    pub fn of(file: impl AsFd) -> Self {
        // SAFETY: zeros are a valid result, which the call overwrites.
        let found = unsafe {
            let mut found: libc::statfs = std::mem::zeroed();
            libc::fstatfs(file.as_fd().as_raw_fd(), &raw mut found);
            found
        };
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize.unsigned_abs());
        Self {
            kind: u32::try_from(found.f_type).unwrap_or(0),
            size_bytes: bytes(found.f_blocks),
            available_bytes: bytes(found.f_bavail),
        }
    }

    /// What may still be used.
    pub fn room_bytes(&self, reserve: Reserve) -> u64 {
        let share = if reserve == Reserve::Ample { self.size_bytes / 10 } else { 0 };
        self.available_bytes.saturating_sub(share.clamp(64 << 20, 4 << 30))
    }

    /// Whether a server or a daemon is behind it. Those give an unlinked file a name of their own.
    pub fn is_remote(&self) -> bool {
        REMOTE.contains(&self.kind)
    }

    fn is_overlay(&self) -> bool {
        self.kind == OVERLAY
    }

    /// Whether `file`, which is on this file system, takes RAM. On an overlay it must be a new
    /// regular file, since only that leads to the layer that is written.
    pub fn is_in_memory(&self, file: &File) -> bool {
        IN_MEMORY.contains(&self.kind)
            || (self.is_overlay() && !has_extents(file))
            || file.metadata().is_ok_and(|it| is_ram_disk(it.dev()))
    }

    /// Has a new, empty file overwritten in place. Otherwise btrfs needs fresh room for every
    /// write, whatever was reserved, and may compress and checksum it too.
    pub fn forbid_copy_on_write(&self, file: &File) {
        let mut flags: libc::c_int = 0;
        if self.kind == BTRFS || self.is_overlay() {
            // SAFETY: both calls take a pointer to an `int`.
            unsafe {
                if libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETFLAGS, &raw mut flags) == 0 {
                    flags |= FS_NOCOW_FL;
                    libc::ioctl(file.as_raw_fd(), libc::FS_IOC_SETFLAGS, &raw const flags);
                }
            }
        }
    }
}

/// Whether the file system can say where a file lies on its device, which one in RAM cannot.
fn has_extents(file: &File) -> bool {
    // A `struct fiemap` that asks only how many extents the first byte is in.
    let mut request: [u64; 4] = [0, 1, 0, 0];
    // SAFETY: the request has room for the answer, which lists no extent.
    unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, request.as_mut_ptr()) == 0 }
}

/// Whether a block device is zram or brd.
fn is_ram_disk(device: u64) -> bool {
    let link = format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device));
    std::fs::read_link(link).is_ok_and(|target| {
        let name = target.file_name().unwrap_or_default().as_encoded_bytes();
        name.starts_with(b"zram") || name.starts_with(b"ram")
    })
}

/// Whether a single page of `file` can bypass the page cache. It cannot on larger sectors.
pub(super) fn takes_direct_pages(file: &File) -> bool {
    // SAFETY: the path is a string, and zeros are a valid result, which the call overwrites.
    let found = unsafe {
        let mut found: libc::statx = std::mem::zeroed();
        let (flags, mask) = (libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN);
        libc::statx(file.as_raw_fd(), c"".as_ptr(), flags, mask, &raw mut found);
        found
    };
    let alignments = [found.stx_dio_offset_align, found.stx_dio_mem_align];
    found.stx_mask & libc::STATX_DIOALIGN == 0
        || alignments.iter().all(|&bytes| (1..=PAGE_BYTES).contains(&(bytes as usize)))
}
