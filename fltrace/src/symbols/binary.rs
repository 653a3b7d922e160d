//! One executable or library: its functions, lines and hints, if the file is still the recorded one.

use std::fs::File;
use std::path::{Path, PathBuf};

use addr2line::Loader;
use farmem_fltrace_record::modified_ns;
use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSection, ObjectSymbol, ReadCache, SymbolKind};

use super::debug_file;
use crate::trace::{Line, Module};

pub type Elf<'data> = ElfFile64<'data, Endianness, &'data ReadCache<File>>;

/// Calls `read` on the ELF file at `path`.
pub fn with_elf<T>(path: &Path, read: impl FnOnce(&Elf) -> Option<T>) -> Option<T> {
    // Opening a FIFO would block.
    let cache = ReadCache::new(File::open(path.is_file().then_some(path)?).ok()?);
    read(&Elf::parse(&cache).ok()?)
}

/// What has become of a module's file since the recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Same,
    Rebuilt,
    Missing,
}

impl State {
    pub fn of(module: &Module) -> Self {
        let same = if module.build_id.is_empty() {
            let status = module.path.metadata().ok();
            status.map(|status| {
                (status.len(), modified_ns(&status)) == (module.file_bytes, module.modified_ns)
            })
        } else {
            with_elf(&module.path, |elf| {
                Some(elf.build_id().ok().flatten() == Some(&module.build_id))
            })
        };
        same.map_or(Self::Missing, |same| if same { Self::Same } else { Self::Rebuilt })
    }
}

struct Function {
    start: u64,
    bytes: u64,
    name: String,
}

/// One level of inlining at an address.
pub struct Level {
    pub function: Option<String>,
    pub line: Option<Line>,
    pub column: u32,
}

pub struct Binary {
    pub state: State,
    lines: Option<Loader>,
    /// In the order of their addresses.
    functions: Vec<Function>,
}

impl Binary {
    pub fn load(module: &Module, debug_dirs: &[PathBuf]) -> Self {
        let state = State::of(module);
        let own = (state == State::Same).then_some(module.path.as_path());
        let debug = debug_file::find(module, own, debug_dirs);
        let mut functions: Vec<_> =
            debug.as_deref().into_iter().chain(own).filter_map(functions).flatten().collect();
        // Of several names for one address, the plainest is the one that the source uses.
        functions.sort_by_key(|function| {
            (function.start, function.name.starts_with('_'), function.name.len())
        });
        functions.dedup_by_key(|function| function.start);
        let lines = debug.and_then(|path| {
            Loader::new_with_sup(&path, debug_file::supplement(&path, debug_dirs)).ok()
        });
        Self { state, lines, functions }
    }

    pub fn has_lines(&self) -> bool {
        self.lines.is_some()
    }

    /// The function around `address` in the symbol table, and the offset into it.
    pub fn function(&self, address: u64) -> Option<(String, u64)> {
        let after = self.functions.partition_point(|function| function.start <= address);
        let function = self.functions[..after].last()?;
        let offset = address - function.start;
        (offset < function.bytes).then(|| (demangle(&function.name), offset))
    }

    /// Innermost first; empty without debug information.
    pub fn levels(&self, address: u64) -> Vec<Level> {
        let Some(Ok(mut frames)) = self.lines.as_ref().map(|lines| lines.find_frames(address))
        else {
            return Vec::new();
        };
        let mut levels = Vec::new();
        while let Ok(Some(frame)) = frames.next() {
            let location = frame.location.as_ref();
            levels.push(Level {
                function: frame.function.and_then(|name| Some(demangle(&name.raw_name().ok()?))),
                line: location.and_then(|at| {
                    Some(Line {
                        file: at.file?.to_owned(),
                        number: at.line.filter(|&line| line > 0)?,
                    })
                }),
                column: location.and_then(|at| at.column).unwrap_or(0),
            });
        }
        levels
    }
}

fn demangle(name: &str) -> String {
    addr2line::demangle_auto(name.into(), None).into_owned()
}

fn functions(path: &Path) -> Option<Vec<Function>> {
    with_elf(path, |elf| {
        let symbols = elf.symbols().chain(elf.dynamic_symbols());
        let code = symbols.filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.size() > 0);
        let function = |symbol: object::read::elf::ElfSymbol64<_, _>| {
            Some(Function {
                start: symbol.address(),
                bytes: symbol.size(),
                name: symbol.name().ok()?.to_owned(),
            })
        };
        Some(code.filter_map(function).collect())
    })
}

/// The hints that are compiled into `module`. Each leaves its file and line as two strings.
pub fn hint_sites(module: &Module) -> Vec<Line> {
    if module.script.is_some() {
        return Vec::new();
    }
    let section = with_elf(&module.path, |elf| {
        Some(elf.section_by_name("farmem_sites")?.data().ok()?.to_vec())
    });
    let section = section.filter(|_| State::of(module) == State::Same).unwrap_or_default();
    let text = String::from_utf8_lossy(&section);
    let words: Vec<_> = text.split('\0').filter(|word| !word.is_empty()).collect();
    words
        .chunks_exact(2)
        .filter_map(|pair| Some(Line { file: pair[0].to_owned(), number: pair[1].parse().ok()? }))
        .collect()
}
