//! The recorded program's syntax trees, types and macros, each loaded when it is first needed.

use std::path::PathBuf;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::analysis::{Resolved, Site};
use crate::symbols::{self, DebugInfo, Origin, Scope};
use crate::syntax::c::Macros;
use crate::syntax::{Access, Language, Parsed, Reason, c, rust};
use crate::trace::Module;

const C_AND_CPP: [&str; 17] = [
    "c", "h", "cc", "cpp", "cxx", "c++", "C", "hh", "hpp", "hxx", "h++", "H", "inc", "inl", "ipp",
    "tcc", "tpp",
];
const NO_TYPES: &str = "the debug information does not describe the function; compile with -g";

pub struct Program<'a> {
    modules: &'a [Module],
    debug_dirs: &'a [PathBuf],
    types: FxHashMap<usize, Option<DebugInfo>>,
    /// A header is parsed once, in the language of the first unit that faults in it.
    files: FxHashMap<PathBuf, Rc<Parsed>>,
    macros: FxHashMap<PathBuf, Macros>,
}

impl<'a> Program<'a> {
    pub fn new(modules: &'a [Module], debug_dirs: &'a [PathBuf]) -> Self {
        let (types, files, macros) = Default::default();
        Self { modules, debug_dirs, types, files, macros }
    }

    /// The source of `site`, if it is the program's own and is as it was compiled.
    pub(super) fn file(&mut self, site: &Site, stack: &Resolved) -> Result<Rc<Parsed>, Reason> {
        let line =
            site.frame.line.as_ref().ok_or("it has no line, for want of debug information")?;
        if site.frame.origin != Origin::Application {
            return Err("the line is a library's".into());
        }
        let path = site.excerpt.path.as_ref().and_then(|path| path.canonicalize().ok());
        let path =
            path.ok_or_else(|| format!("{} cannot be read; give --source-dir", line.file))?;
        if site.is_edited(self.modules) && !site.excerpt.moved {
            return Err("the file is newer than the program; rebuild and record again".into());
        }
        if let Some(file) = self.files.get(&path) {
            return Ok(file.clone());
        }
        let language = match path.extension().and_then(|it| it.to_str()) {
            Some("rs") => Language::Rust,
            Some(extension) if C_AND_CPP.contains(&extension) => {
                let scope = scope(&mut self.types, self.modules, self.debug_dirs, stack)?;
                if scope.is_cpp() { Language::Cpp } else { Language::C }
            }
            _ => return Err("the file is not C, C++ or Rust".into()),
        };
        let unreadable = |why: String| format!("{} cannot be read: {why}", path.display());
        let bytes = std::fs::read(&path).map_err(|error| unreadable(error.to_string()))?;
        if bytes.windows(2).any(|pair| pair[0] == b'\r' && pair[1] != b'\n') {
            return Err("the file has lines that end in a bare carriage return".into());
        }
        let file = Parsed::new(path.clone(), bytes, language);
        let file = Rc::new(file.ok_or_else(|| unreadable("the parser gave up".into()))?);
        if file.renumbers_lines() {
            return Err("the file has #line directives, so its lines are not the compiler's".into());
        }
        Ok(self.files.entry(path).or_insert(file).clone())
    }

    /// The accesses of the statement that `stack` is charged to.
    pub(super) fn accesses(
        &mut self,
        file: &Parsed,
        stack: &Resolved,
    ) -> Result<Vec<Access>, Reason> {
        let frame = stack.site_frame();
        let line = frame.line.as_ref().map_or(0, |line| line.number);
        if file.language == Language::Rust {
            return Ok(rust::accesses(file, line, frame.column));
        }
        let scope = scope(&mut self.types, self.modules, self.debug_dirs, stack)?;
        let macros = self.macros.entry(file.path.clone()).or_insert_with(|| {
            // A header sees what the file that includes it has defined.
            Macros::of(
                [file.path.clone()].into_iter().chain(scope.main_file()).collect(),
                &scope.directories(),
            )
        });
        Ok(c::accesses(file, &scope, macros, line, frame.column))
    }
}

fn scope<'a>(
    types: &'a mut FxHashMap<usize, Option<DebugInfo>>,
    modules: &[Module],
    debug_dirs: &[PathBuf],
    stack: &Resolved,
) -> Result<Scope<'a>, Reason> {
    let address = stack.site_frame().address;
    let module = address.module.ok_or(NO_TYPES)?;
    let info =
        types.entry(module).or_insert_with(|| symbols::debug_info(&modules[module], debug_dirs));
    let inlined = stack.frames[..stack.charged].iter().rev().take_while(|it| it.address == address);
    Ok(info
        .as_ref()
        .and_then(|info| info.scope_at(address.offset, inlined.count()))
        .ok_or(NO_TYPES)?)
}
