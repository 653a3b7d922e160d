//! What is particular to Python programs: their frames, and whose those are.

use std::path::Path;
use std::rc::Rc;

use super::{Frame, Origin};
use crate::trace::{Address, Line, Module, Script, Stack};

const INSTALLED: [&str; 2] = ["/site-packages/", "/dist-packages/"];
/// The last is the file of the wrappers that numpy 1 generates.
const STANDARD: [&str; 4] =
    ["/lib/python3.", "/lib64/python3.", "<frozen ", "<__array_function__ "];

/// Whether `module` is CPython, as an executable or as a library.
pub fn is_interpreter(module: &Path) -> bool {
    let name = module.file_name().unwrap_or_default().to_string_lossy();
    let version = name.strip_prefix("lib").unwrap_or(&name).strip_prefix("python");
    version.is_some_and(|rest| rest.is_empty() || rest.starts_with(['2', '3']))
}

/// Whose a script or a module is, if it is a part of Python or has been installed for it.
pub fn origin(path: &Path) -> Option<Origin> {
    let has = |marks: &[&str]| marks.iter().any(|mark| path.to_string_lossy().contains(mark));
    if has(&INSTALLED) {
        Some(Origin::Dependency)
    } else {
        has(&STANDARD).then_some(Origin::Standard)
    }
}

pub fn frame(address: Address, module: &Module, script: &Script, skipped: &[String]) -> Frame {
    let file = module.path.to_string_lossy().into_owned();
    let is_skipped = skipped.iter().any(|it| file.contains(it) || script.function.contains(it));
    let line = Line { file, number: script.line };
    Frame {
        address,
        function: script.function.clone(),
        location: line.short(),
        line: Some(line),
        column: script.columns.0.into(),
        origin: match origin(&module.path) {
            _ if is_skipped => Origin::Standard,
            origin => origin.unwrap_or(Origin::Application),
        },
        script: Some(script.clone()),
    }
}

/// The frame that stands for a Python program in a `stack` that has the interpreter and none of its
/// lines. Otherwise each instruction of the interpreter's start and end would be a site.
pub fn stand_in(modules: &[Module], stack: &Stack) -> Option<Frame> {
    let on_stack = || stack.frames.iter().filter_map(|address| Some(&modules[address.module?]));
    let is_wanted = on_stack().all(|module| module.script.is_none())
        && on_stack().any(|module| is_interpreter(&module.path))
        && modules.iter().any(|module| module.script.is_some());
    // That of an allocation is cut short, and Python's frames were not read for it.
    let function = if stack.cut { "[CPython]" } else { "[CPython starting or ending]" };
    let script = Script { function: function.into(), line: 0, columns: (0, 0) };
    is_wanted.then(|| Frame { script: Some(script), ..Frame::named(function) })
}

/// The frame that a fault is charged to, if the stack is a Python program's: the innermost line of
/// the application, in Python or in an extension of its own, and failing that of a package.
pub fn charged(frames: &[Rc<Frame>]) -> Option<usize> {
    let innermost = frames.iter().position(|frame| frame.script.is_some())?;
    let own = |it: &Rc<Frame>| it.origin == Origin::Application && it.line.is_some();
    let installed = |it: &Rc<Frame>| it.origin == Origin::Dependency && it.script.is_some();
    frames.iter().position(own).or_else(|| frames.iter().position(installed)).or(Some(innermost))
}

/// A warning for an interpreter that is on the stacks while no frame of its program is.
pub fn unread<'a>(mut on_stacks: impl Iterator<Item = &'a Module> + Clone) -> Option<String> {
    let interpreter = on_stacks.clone().find(|module| is_interpreter(&module.path))?;
    on_stacks.all(|module| module.script.is_none()).then(|| {
        format!(
            "the trace has no Python frames for {}, so its sites are the interpreter's\n  \
             fix: record again with this fltrace, under CPython 3.10 to 3.15",
            interpreter.path.display()
        )
    })
}
