//! The code that is loaded in this process, from `/proc/self/maps`.
//!
//! The loader's own lists are no use here: they lie on the heap, behind a lock that the faulting
//! thread may hold.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use rustc_hash::FxHashMap;

use super::exports::Exports;
use super::image::Image;
use super::maps::Line;
use super::memory::Memory;
use super::rule::Rule;
use crate::file::Writer;
use crate::format::{Frame, Module, PAGE_BYTES};

/// How long an address outside every file is believed to stay so.
const TRUST_STRANGER_NS: u64 = 1_000_000_000;
/// Scans made on suspicion alone may take this long, and then this fraction of the time.
const FREE_SCANNING_NS: u64 = 50_000_000;
const SCANNING_SHARE: u64 = 10;

/// What is known of one instruction.
#[derive(Clone, Copy)]
pub struct Place {
    pub frame: Frame,
    pub rule: Rule,
}

struct Loaded {
    image: Image,
    permanent: bool,
    /// The fault at which it was last seen to be loaded.
    checked_at: u64,
    places: FxHashMap<u64, Place>,
}

pub struct Code {
    pub memory: Memory,
    maps: Option<File>,
    /// In the order of their addresses.
    loaded: Vec<Loaded>,
    /// Executable memory that no ELF file backs.
    generated: Vec<Range<u64>>,
    /// Pages that were looked up in vain.
    strangers: Vec<u64>,
    /// The number of the fault at hand. The program may load anything between two, however close.
    fault: u64,
    /// The fault and the time of the last scan.
    scanned_at: u64,
    scanned_ns: u64,
    /// When the scans made on suspicion will have been paid for.
    paid_ns: u64,
    now_ns: u64,
    numbers_used: u16,
    /// Modules that the trace has not been told of, with their tails.
    untold: Vec<(Module, Vec<u8>)>,
}

impl Code {
    pub fn scan(now_ns: u64) -> Self {
        let mut code = Self {
            memory: Memory::open(),
            maps: File::open("/proc/self/maps").ok(),
            loaded: Vec::new(),
            generated: Vec::new(),
            strangers: Vec::new(),
            fault: 0,
            scanned_at: 0,
            scanned_ns: now_ns,
            paid_ns: now_ns,
            now_ns,
            numbers_used: 0,
            untold: Vec::new(),
        };
        code.rescan();
        code
    }

    pub fn begin_fault(&mut self, now_ns: u64) {
        self.fault += 1;
        self.now_ns = now_ns;
    }

    /// Changes whenever a module is loaded, which may outdate what was learnt of an address.
    pub fn generation(&self) -> u16 {
        self.numbers_used
    }

    pub fn write_new_modules(&mut self, writer: &mut Writer) {
        for (module, tail) in self.untold.drain(..) {
            writer.append(&module, &[&tail]);
        }
    }

    /// The dynamic symbols of the module with this number.
    pub fn exports(&self, module: u32) -> Option<Exports<'_>> {
        let loaded = self.loaded.iter().find(|loaded| u32::from(loaded.image.number) == module)?;
        loaded.image.exports(&self.memory)
    }

    /// Whether `address` was in a module at the last scan.
    pub fn in_module(&self, address: u64) -> bool {
        self.index_of(address).is_some()
    }

    /// The instruction at `pc`, if that is executable. Scans again if it must.
    pub fn place(&mut self, pc: u64) -> Option<Place> {
        if !self.is_up_to_date(pc) {
            self.rescan();
            if !self.is_up_to_date(pc) {
                self.strangers.push(pc / PAGE_BYTES as u64);
            }
        }
        let Some(index) = self.index_of(pc) else {
            return self
                .is_generated(pc)
                .then(|| Place { frame: Frame::new(0, pc), rule: Rule::UNKNOWN });
        };
        let Loaded { image, places, .. } = &mut self.loaded[index];
        Some(*places.entry(pc).or_insert_with(|| {
            Place {
                frame: image.frame(pc),
                rule: image
                    .tables(&self.memory)
                    .and_then(|tables| tables.rule(pc))
                    .unwrap_or(Rule::UNKNOWN),
            }
        }))
    }

    fn index_of(&self, pc: u64) -> Option<usize> {
        let index = self.loaded.partition_point(|loaded| loaded.image.code.end <= pc);
        self.loaded.get(index)?.image.code.contains(&pc).then_some(index)
    }

    fn is_generated(&self, pc: u64) -> bool {
        self.generated.iter().any(|range| range.contains(&pc))
    }

    fn is_up_to_date(&mut self, pc: u64) -> bool {
        let Some(index) = self.index_of(pc) else {
            return self.now_ns - self.scanned_ns < TRUST_STRANGER_NS
                && (self.is_generated(pc) || self.strangers.contains(&(pc / PAGE_BYTES as u64)));
        };
        let loaded = &mut self.loaded[index];
        if !loaded.permanent && loaded.checked_at != self.fault {
            if !loaded.image.is_still_loaded(&self.memory) {
                return false;
            }
            loaded.checked_at = self.fault;
        }
        true
    }

    /// Scans again, unless scans have taken too much of the time. True if every module is now known.
    pub fn refresh(&mut self) -> bool {
        let affordable = self.paid_ns < self.now_ns + FREE_SCANNING_NS * SCANNING_SHARE;
        if self.scanned_at != self.fault && affordable {
            let began_ns = crate::now_ns();
            self.rescan();
            let cost_ns = (crate::now_ns() - began_ns) * SCANNING_SHARE;
            self.paid_ns = self.paid_ns.max(self.now_ns) + cost_ns;
        }
        self.scanned_at == self.fault
    }

    #[cold]
    fn rescan(&mut self) {
        if self.now_ns - self.scanned_ns >= TRUST_STRANGER_NS {
            self.strangers.clear();
        }
        (self.scanned_at, self.scanned_ns) = (self.fault, self.now_ns);
        let mut text = Vec::new();
        let Some(mut maps) = self.maps.as_ref() else { return };
        if maps.rewind().and_then(|()| maps.read_to_end(&mut text)).is_err() {
            return;
        }
        let mut before = std::mem::take(&mut self.loaded);
        self.generated.clear();
        // The last mapping of a file's first page.
        let mut header: Option<(&[u8], u64)> = None;
        for line in text.split(|&byte| byte == b'\n').filter_map(Line::parse) {
            if line.offset == 0 && (line.path.starts_with(b"/") || line.path == b"[vdso]") {
                header = Some((line.path, line.range.start));
            }
            if !line.executable {
                continue;
            }
            let kept = before.iter().position(|old| {
                old.image.code == line.range && old.image.is_still_loaded(&self.memory)
            });
            let loaded = kept.map(|index| before.swap_remove(index)).or_else(|| {
                let (_, address) = header.filter(|(path, _)| *path == line.path)?;
                self.load(&line, address)
            });
            match loaded {
                Some(loaded) => self.loaded.push(loaded),
                None => self.generated.push(line.range),
            }
        }
    }

    fn load(&mut self, line: &Line, header_address: u64) -> Option<Loaded> {
        let number = Some(self.numbers_used + 1).filter(|&number| number != Frame::SCRIPT)?;
        let image =
            Image::read(&self.memory, number, header_address, line.range.clone(), line.offset)?;
        self.numbers_used = number;
        let status = std::fs::metadata(OsStr::from_bytes(line.path)).ok();
        let mut tail = image.build_id(&self.memory).unwrap_or_default();
        let module = Module {
            number: number.into(),
            build_id_bytes: tail.len().try_into().ok()?,
            file_bytes: status.as_ref().map_or(0, MetadataExt::size),
            modified_ns: status.as_ref().map_or(0, crate::modified_ns),
        };
        tail.extend(line.path.strip_suffix(b" (deleted)").unwrap_or(line.path));
        self.untold.push((module, tail));
        let permanent = is_permanent(&image.code);
        Some(Loaded { image, permanent, checked_at: self.fault, places: FxHashMap::default() })
    }
}

/// Whether `code` is the executable's, libc's or our own, which are never unloaded.
fn is_permanent(code: &Range<u64>) -> bool {
    // SAFETY: the call takes no pointers.
    let entry = unsafe { libc::getauxval(libc::AT_ENTRY) };
    let [in_libc, own] = [libc::getauxval as *const (), is_permanent as *const ()];
    [entry, in_libc.addr() as u64, own.addr() as u64].iter().any(|pc| code.contains(pc))
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;

    use super::*;
    use crate::mapping::Mapping;

    #[test]
    fn an_unloaded_library_is_noticed_though_no_time_has_passed() {
        let file = File::open("/proc/self/exe").unwrap();
        let protection = libc::PROT_READ | libc::PROT_EXEC;
        let library = Mapping::new(file.as_raw_fd(), 0, PAGE_BYTES, protection).unwrap();
        let pc = library.at::<u8>(0).addr() as u64;
        let mut code = Code::scan(0);
        assert!(code.place(pc).is_some_and(|place| place.frame.module() != 0));
        drop(library);
        code.begin_fault(0);
        assert!(code.place(pc).is_none());
    }
}
