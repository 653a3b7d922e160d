//! The statistics file: one JSON object that is valid at every instant.
//!
//! Nothing outlives the program to write its statistics, and it may die by `SIGKILL`. So every
//! process of a run maps the file and updates the text in place. Each key and its value fill one
//! 64-byte record, whose last 16 bytes are a right-aligned decimal that one `cmpxchg16b` replaces.
//! Updates take no lock, allocate nothing and make no system call.

use super::{Counter, Figure};
use crate::Error;
use farmem_sys::arch::compare_exchange_pair;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::ptr;

const FORMAT_VERSION: u64 = 1;
const RECORD_BYTES: usize = 64;
const FIELD_BYTES: usize = 16;
const KEY_BYTES: usize = RECORD_BYTES - FIELD_BYTES;
const END: &str = "\n}\n";
/// The first record holds the format version.
const FILE_BYTES: usize = (1 + Counter::COUNT + Figure::ALL.len()) * RECORD_BYTES + END.len();
/// Values stop here, which leaves a field's first byte a space.
const MAX_VALUE: u64 = 999_999_999_999_999;

/// The text of one value, as the processor exchanges it.
type Field = [u64; 2];

/// A statistics file, mapped. It holds no descriptor, and stays valid across `fork`.
#[derive(Debug)]
pub struct StatsFile {
    text: *mut u8,
    /// How many values it has. An earlier release wrote fewer.
    values: usize,
}

// SAFETY: the mapping is only accessed atomically, and belongs to no thread.
unsafe impl Send for StatsFile {}
// SAFETY: as for `Send`.
unsafe impl Sync for StatsFile {}

impl StatsFile {
    /// Writes a file of zero counts at `path`, and maps it.
    ///
    /// An earlier file is replaced by rename, so that a run still using it is not disturbed.
    pub fn create(path: &Path) -> Result<Self, Error> {
        if Self::is_stream(path) {
            return Err(Error::new(
                format!("cannot keep statistics in {}: not a regular file", path.display()),
                "name a regular file, or use `farmem run --stats`, which also writes to streams",
            ));
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        // A writable file in a read-only directory, or a bind mount, cannot be renamed over.
        replace(&target).or_else(|_| overwrite(&target)).map_err(|error| unusable(path, &error))?;
        Self::open(path)
    }

    /// Maps a file that [`create`](Self::create) wrote.
    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::map(path).map_err(|error| unusable(path, &error))
    }

    /// Whether `path` names a pipe, a device or an open descriptor, which must not be replaced.
    pub fn is_stream(path: &Path) -> bool {
        let descriptors = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"];
        descriptors.iter().any(|prefix| path.starts_with(prefix))
            || fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir())
    }

    fn map(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let mut text = Vec::with_capacity(FILE_BYTES + 1);
        (&file).take(FILE_BYTES as u64 + 1).read_to_end(&mut text)?;
        if !has_our_layout(&text) {
            return Err(io::Error::other("this version of farmem did not write it"));
        }
        let values = text.len() / RECORD_BYTES - 1;
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: a new mapping at an address of the kernel's choice.
        let text =
            unsafe { libc::mmap(ptr::null_mut(), FILE_BYTES, access, libc::MAP_SHARED, fd, 0) };
        if text == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { text: text.cast(), values })
    }

    /// Adds `delta` to a counter.
    pub fn add(&self, counter: Counter, delta: u64) {
        if delta != 0 {
            self.update(counter as usize, |value| value.saturating_add(delta));
        }
    }

    /// Raises a high-water mark to at least `value`.
    pub fn raise(&self, counter: Counter, value: u64) {
        if value != 0 {
            self.update(counter as usize, |peak| peak.max(value));
        }
    }

    /// Adds `delta` to a figure.
    pub fn add_figure(&self, figure: Figure, delta: u64) {
        self.update(Counter::COUNT + figure as usize, |value| value.saturating_add(delta));
    }

    /// Raises a figure to at least `value`.
    pub fn raise_figure(&self, figure: Figure, value: u64) {
        self.update(Counter::COUNT + figure as usize, |peak| peak.max(value));
    }

    /// Replaces a figure.
    pub fn set_figure(&self, figure: Figure, value: u64) {
        self.update(Counter::COUNT + figure as usize, |_| value);
    }

    fn update(&self, position: usize, change: impl Fn(u64) -> u64) {
        if position >= self.values {
            return;
        }
        let offset = (1 + position) * RECORD_BYTES + KEY_BYTES;
        let field = self.text.wrapping_add(offset).cast();
        let mut expected = encode(0);
        loop {
            // SAFETY: the field is 16-byte aligned and within the mapping, and every processor
            // that the runtime supports has the instruction.
            let found =
                unsafe { compare_exchange_pair(field, expected, encode(change(decode(expected)))) };
            if found == expected {
                return;
            }
            expected = found;
        }
    }
}

impl Drop for StatsFile {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows from it.
        unsafe { libc::munmap(self.text.cast(), FILE_BYTES) };
    }
}

fn encode(value: u64) -> Field {
    let mut field = [b' '; FIELD_BYTES];
    let mut rest = value.min(MAX_VALUE);
    for byte in field.iter_mut().rev() {
        *byte = b'0' + (rest % 10) as u8;
        rest /= 10;
        if rest == 0 {
            break;
        }
    }
    std::array::from_fn(|half| u64::from_ne_bytes(field.as_chunks().0[half]))
}

fn decode(field: Field) -> u64 {
    let digits = field.into_iter().flat_map(u64::to_ne_bytes).filter(u8::is_ascii_digit);
    digits.fold(0, |value, digit| value * 10 + u64::from(digit - b'0'))
}

fn blank_text() -> String {
    let record = |key: String, value: u64| format!("{key:<KEY_BYTES$}{value:>FIELD_BYTES$}");
    let mut text = record("{\n  \"format_version\":".to_owned(), FORMAT_VERSION);
    let names = Counter::ALL.map(Counter::name).into_iter();
    let names = names.chain(Figure::ALL.iter().map(|figure| figure.name()));
    text.extend(names.map(|name| record(format!(",\n  \"{name}\":"), 0)));
    text + END
}

fn has_our_layout(text: &[u8]) -> bool {
    let records = text.strip_suffix(END.as_bytes()).unwrap_or_default();
    let is_whole = records.len().is_multiple_of(RECORD_BYTES)
        && ((1 + Counter::COUNT) * RECORD_BYTES..FILE_BYTES).contains(&records.len());
    is_whole
        && records.iter().zip(blank_text().bytes()).enumerate().all(|(offset, (&found, blank))| {
            let in_count = offset >= RECORD_BYTES && offset % RECORD_BYTES >= KEY_BYTES;
            found == blank || (in_count && found.is_ascii_digit())
        })
}

fn replace(target: &Path) -> io::Result<()> {
    let mut draft = PathBuf::from(target);
    draft.as_mut_os_string().push(format!(".{}.tmp", std::process::id()));
    let mut file = File::create_new(&draft)?;
    let mut finish = || {
        if let Ok(earlier) = fs::metadata(target) {
            file.set_permissions(earlier.permissions())?;
            // A hardened service's seccomp filter kills for this call, so it is made only if needed.
            let own = file.metadata()?;
            if (own.uid(), own.gid()) != (earlier.uid(), earlier.gid()) {
                // Only root may give a file away; for anyone else it becomes their own.
                _ = fchown(&file, Some(earlier.uid()), Some(earlier.gid()));
            }
        }
        file.write_all(blank_text().as_bytes())?;
        fs::rename(&draft, target)
    };
    finish().inspect_err(|_| _ = fs::remove_file(&draft))
}

/// Never shortens the file to nothing, which would kill a process that has it mapped.
fn overwrite(target: &Path) -> io::Result<()> {
    let mut file = File::options().write(true).create(true).truncate(false).open(target)?;
    file.write_all(blank_text().as_bytes())?;
    file.set_len(FILE_BYTES as u64)
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    Error::new(
        format!("cannot keep statistics in {}: {error}", path.display()),
        "name a file that you can write, in a directory that exists",
    )
}
