//! The shared memory that this process holds, as `/proc` tells it.

use crate::space::status_of;
use farmem_uffd::Extent;
use std::collections::BTreeMap;
use std::{fs, io};

/// A file's device and inode.
pub type FileId = (u64, u64);

/// A mapping with no other `VmFlags` is made again by a plain `mmap`.
const ORDINARY_FLAGS: [&str; 11] =
    ["rd", "wr", "sh", "mr", "mw", "me", "ms", "sd", "nr", "hg", "nh"];

pub struct Mapping {
    pub extent: Extent,
    pub protection: i32,
    pub offset: usize,
    pub file: FileId,
    /// It is shared, and anonymous or of a memfd.
    is_unnamed: bool,
    /// It is shared. If the details were read: also not executable, locked, watched or advised.
    pub is_ordinary: bool,
}

impl Mapping {
    fn parse(line: &str) -> Option<Self> {
        let hex = |text| usize::from_str_radix(text, 16).ok();
        let mut fields = line.split_ascii_whitespace();
        let (start, end) = fields.next()?.split_once('-')?;
        let (start, end, access) = (hex(start)?, hex(end)?, fields.next()?);
        let (offset, (major, minor)) = (hex(fields.next()?)?, fields.next()?.split_once(':')?);
        let device = libc::makedev(hex(major)?.try_into().ok()?, hex(minor)?.try_into().ok()?);
        let (inode, name) = (fields.next()?.parse().ok()?, fields.next().unwrap_or(""));
        let bit = |letter, bit| if access.contains(letter) { bit } else { 0 };
        let is_shared = access.ends_with('s');
        Some(Self {
            extent: Extent { start, bytes: end - start },
            protection: bit('r', libc::PROT_READ) | bit('w', libc::PROT_WRITE),
            offset,
            file: (device, inode),
            is_unnamed: is_shared && (name == "/dev/zero" || name.starts_with("/memfd:")),
            is_ordinary: is_shared,
        })
    }
}

/// Every mapping. The `details` take a walk of the page tables.
pub fn mappings(details: bool) -> io::Result<Vec<Mapping>> {
    let text = fs::read(format!("/proc/thread-self/{}", if details { "smaps" } else { "maps" }))?;
    let mut found = Vec::new();
    for line in String::from_utf8_lossy(&text).lines() {
        found.extend(Mapping::parse(line));
        let mut words = line.split_ascii_whitespace();
        match (words.next(), found.last_mut()) {
            (Some("VmFlags:"), Some(last)) => {
                last.is_ordinary &= words.all(|flag| ORDINARY_FLAGS.contains(&flag))
            }
            (Some("ProtectionKey:"), Some(last)) => last.is_ordinary &= words.next() == Some("0"),
            _ => {}
        }
    }
    Ok(found)
}

/// Every descriptor of a file that has no name, with the file and its size.
pub fn unnamed_files() -> io::Result<Vec<(i32, FileId, usize)>> {
    let describe = |fd| {
        let status = status_of(fd).filter(|status| status.st_nlink == 0)?;
        Some((fd, (status.st_dev, status.st_ino), status.st_size.try_into().ok()?))
    };
    Ok(farmem_sys::directory::numbers_in("/proc/thread-self/fd")?
        .into_iter()
        .filter_map(describe)
        .collect())
}

/// Whether the process has registered any memory with a device or an io_uring.
pub fn has_pinned_memory() -> io::Result<bool> {
    let status = fs::read("/proc/thread-self/status")?;
    let is_none = |line: &str| line.split_ascii_whitespace().take(2).eq(["VmPin:", "0"]);
    Ok(!String::from_utf8_lossy(&status).lines().any(is_none))
}

/// The size of the anonymous shared memory and the memfds, touched or not.
pub fn bytes_in_ram() -> io::Result<usize> {
    let mut sizes = BTreeMap::new();
    for mapping in mappings(false)?.iter().filter(|mapping| mapping.is_unnamed) {
        let size = sizes.entry(mapping.file).or_default();
        *size = (mapping.offset + mapping.extent.bytes).max(*size);
    }
    let memfds = unnamed_files()?.into_iter().filter(|&(fd, ..)| super::memfd::is_movable(fd));
    sizes.extend(memfds.map(|(_, file, bytes)| (file, bytes)));
    Ok(sizes.values().filter(|&&bytes| bytes <= super::LEAST_BOUND_BYTES).sum())
}
