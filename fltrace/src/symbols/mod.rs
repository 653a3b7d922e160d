//! Turns addresses into functions and lines.

mod binary;
mod debug_file;
mod origin;
pub mod python;
mod types;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustc_hash::FxHashMap;

pub use self::binary::hint_sites;
use self::binary::{Binary, Level, State};
pub use self::origin::Origin;
pub use self::types::{DebugInfo, Scope, Type};
use crate::trace::{Address, Line, Module, Script, Stack};

/// A function on the stack, which may have been inlined.
#[derive(Debug)]
pub struct Frame {
    pub address: Address,
    /// The demangled name, or else `module+0xOFFSET`.
    pub function: String,
    /// `file:line`, or else `function+0xOFFSET (module)` or `module+0xOFFSET`.
    pub location: String,
    pub line: Option<Line>,
    /// From 1; zero if unknown.
    pub column: u32,
    pub origin: Origin,
    /// Set in the frames of a Python program.
    pub script: Option<Script>,
}

impl Frame {
    /// A frame that lies in no module.
    pub fn named(name: &str) -> Self {
        let (address, origin) = (Address { module: None, offset: 0 }, Origin::Dependency);
        Self {
            address,
            function: name.into(),
            location: name.into(),
            line: None,
            column: 0,
            origin,
            script: None,
        }
    }
}

pub struct Symbols<'a> {
    modules: &'a [Module],
    debug_dirs: &'a [PathBuf],
    skipped: &'a [String],
    binaries: BTreeMap<usize, Binary>,
    frames: FxHashMap<Address, Vec<Rc<Frame>>>,
}

impl<'a> Symbols<'a> {
    pub fn new(modules: &'a [Module], debug_dirs: &'a [PathBuf], skipped: &'a [String]) -> Self {
        Self {
            modules,
            debug_dirs,
            skipped,
            binaries: BTreeMap::new(),
            frames: FxHashMap::default(),
        }
    }

    /// At least one frame, innermost first.
    pub fn frames(&mut self, address: Address) -> &[Rc<Frame>] {
        if !self.frames.contains_key(&address) {
            let frames = self.resolve(address);
            self.frames.insert(address, frames.into_iter().map(Rc::new).collect());
        }
        &self.frames[&address]
    }

    /// An outermost frame for `stack`, if it needs one more than it has.
    pub fn stand_in(&self, stack: &Stack) -> Option<Rc<Frame>> {
        python::stand_in(self.modules, stack).map(Rc::new)
    }

    fn resolve(&mut self, address: Address) -> Vec<Frame> {
        let Some(index) = address.module else { return vec![Frame::named("[generated code]")] };
        let module = &self.modules[index];
        if let Some(script) = &module.script {
            return vec![python::frame(address, module, script, self.skipped)];
        }
        let binary =
            self.binaries.entry(index).or_insert_with(|| Binary::load(module, self.debug_dirs));
        let module_name = file_name(&module.path);
        let (symbol, place) = match binary.function(address.offset) {
            Some((name, offset)) => (name.clone(), format!("{name}+{offset:#x} ({module_name})")),
            None => {
                let place = format!("{module_name}+{:#x}", address.offset);
                (place.clone(), place)
            }
        };
        let mut levels = binary.levels(address.offset);
        if levels.is_empty() {
            levels.push(Level { function: None, line: None, column: 0 });
        }
        // With line tables alone, DWARF has only the last part of a name, and the symbol has it all.
        if let Some(outer) = levels.last_mut() {
            outer.function.take_if(|name| {
                symbol.contains(&format!("::{}", name.split('<').next().unwrap_or_default()))
            });
        }
        let frame = |Level { function, line, column }| {
            let function = function.unwrap_or_else(|| symbol.clone());
            let location = line.as_ref().map_or_else(|| place.clone(), Line::short);
            let origin = Origin::of(
                &module.path,
                line.as_ref().map(|line| &*line.file),
                &function,
                self.skipped,
            );
            Frame { address, function, location, line, column, origin, script: None }
        };
        levels.into_iter().map(frame).collect()
    }

    /// Why lines are missing, for the modules seen so far. `matters` picks those with sites in them.
    pub fn warnings(&self, matters: impl Fn(usize) -> bool) -> Vec<String> {
        let warn = |(&index, binary): (&usize, &Binary)| {
            let module = &self.modules[index].path;
            let (path, again) = (
                module.display(),
                "record again, or name the directory with the recorded build in --debug-dir",
            );
            match binary.state {
                _ if binary.has_lines() || !module.is_absolute() => None,
                State::Rebuilt => Some(format!(
                    "{path} has been rebuilt or changed since the recording, so its sites are bare offsets\n  fix: {again}"
                )),
                State::Missing => Some(format!("{path} is missing or unreadable, so its sites are bare offsets\n  fix: {again}")),
                State::Same => matters(index).then(|| {
                    format!(
                        "{path} has no debug information, so its sites are offsets\n  fix: compile with -g (Cargo: debug = \
                         \"line-tables-only\"), install its -dbgsym or -debuginfo package, or give --debug-dir"
                    )
                }),
            }
        };
        let on_stacks = self.frames.keys().filter_map(|at| Some(&self.modules[at.module?]));
        self.binaries.iter().filter_map(warn).chain(python::unread(on_stacks)).collect()
    }
}

/// The types of `module`, from where its lines are taken.
pub fn debug_info(module: &Module, debug_dirs: &[PathBuf]) -> Option<DebugInfo> {
    let own = (State::of(module) == State::Same).then_some(module.path.as_path());
    DebugInfo::load(&debug_file::find(module, own, debug_dirs)?)
}

impl Line {
    /// `main.c:12`.
    pub fn short(&self) -> String {
        format!("{}:{}", file_name(self.file.as_ref()), self.number)
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned()
}
