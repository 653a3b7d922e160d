//! Which of the process's mappings may be read, from `/proc/self/maps`.

use crate::file::File;

/// A process with more mappings has the rest treated as forbidden.
const MAX_MAPPINGS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Ordinary,
    /// Part of a file, privately and read-only: code and constants. This is the file's inode.
    Constant(u64),
    /// The kernel's code for telling the time.
    Vdso,
    /// A device, or inaccessible.
    Forbidden,
    /// Under a protection key.
    Keyed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub start: u64,
    pub end: u64,
    pub class: Class,
}

fn classify(rights: &[u8], inode: u64, path: &[u8]) -> Class {
    let under = |prefixes: &[&str]| prefixes.iter().any(|it| path.starts_with(it.as_bytes()));
    let is_memory =
        under(&["[heap", "[stack", "[anon", "/dev/shm/", "/dev/zero"]) || path.is_empty();
    let is_file = under(&["/"]) && !under(&["/dev/", "/sys/", "/proc/", "/dmabuf", "/secretmem"]);
    match rights {
        _ if path == b"[vdso]" => Class::Vdso,
        [b'r', b'-', _, b'p'] if is_file => Class::Constant(inode),
        [b'r', ..] if is_file || is_memory => Class::Ordinary,
        _ => Class::Forbidden,
    }
}

fn parse(line: &[u8]) -> Option<Mapping> {
    let hex = |text: &str| u64::from_str_radix(text, 16).ok();
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
    let rights = fields.next()?;
    let inode = str::from_utf8(fields.nth(2)?).ok()?.parse().ok()?;
    let class = classify(rights, inode, fields.next().unwrap_or_default().trim_ascii_start());
    Some(Mapping { start: hex(start)?, end: hex(end)?, class })
}

/// Takes a line of `maps` or of `smaps`, which also shows protection keys.
fn add(mappings: &mut Vec<Mapping>, line: &[u8]) {
    if let Some(key) = line.strip_prefix(b"ProtectionKey:") {
        mappings
            .last_mut()
            .filter(|_| key.trim_ascii() != b"0")
            .into_iter()
            .for_each(|last| last.class = Class::Keyed);
    } else if let Some(mapping) = parse(line) {
        // The last one is whole only now, and may be joined to the one before.
        if let [.., before, last] = &mut mappings[..]
            && (before.end, before.class) == (last.start, last.class)
        {
            before.end = last.end;
            mappings.pop();
        }
        if mappings.len() < MAX_MAPPINGS {
            mappings.push(mapping);
        } else if let Some(last) = mappings.last_mut() {
            *last = Mapping { end: u64::MAX, class: Class::Forbidden, ..*last };
        }
    }
}

/// The mappings in order. `smaps` is much slower, so it is read only `with_keys`.
pub fn scan(with_keys: bool) -> Option<Vec<Mapping>> {
    let mut mappings = Vec::new();
    // Not `/proc/self`, which shows nothing once the first thread has ended.
    let path = if with_keys { c"/proc/thread-self/smaps" } else { c"/proc/thread-self/maps" };
    File::open(path)?.lines(|line| add(&mut mappings, line))?;
    Some(mappings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_and_keys_are_told_from_memory() {
        let text = "\
            1000-2000 r-xp 00002000 fe:00 77      /opt/my app/a.so\n\
            2000-3000 rw-p 00000000 00:00 0 \n\
            ProtectionKey:         0\n\
            3000-4000 rw-p 00000000 00:00 0       [heap]\n\
            4000-5000 rw-p 00000000 00:00 0 \n\
            Size:                  4 kB\n\
            ProtectionKey:         3\n\
            5000-6000 rw-s 00000000 00:06 9       /dev/infiniband/uverbs0\n\
            6000-7000 rw-s 00000000 00:0e 9       anon_inode:[vfio-device]\n\
            7000-8000 r--s 00000000 00:15 9       /sys/devices/pci0000:00/resource0\n\
            8000-9000 r--p 00000000 00:00 0       [vvar]\n\
            9000-a000 ---p 00000000 00:00 0 \n\
            a000-b000 r-xp 00000000 00:00 0       [vdso]";
        let mut mappings = Vec::new();
        text.lines().for_each(|line| add(&mut mappings, line.as_bytes()));
        let found: Vec<_> = mappings.iter().map(|it| (it.end >> 12, it.class)).collect();
        let expected = [
            (2, Class::Constant(77)),
            (4, Class::Ordinary),
            (5, Class::Keyed),
            (10, Class::Forbidden),
            (11, Class::Vdso),
        ];
        assert_eq!(found, expected);
    }
}
