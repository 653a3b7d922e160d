//! `fltrace` on real programs under the real pager.

mod apply;
mod browser;
mod coroutines;
mod endings;
mod export;
mod hints;
mod phases;
mod planted;
mod python;
mod stacks;
mod symbols;
mod unprivileged;

use std::path::PathBuf;

use farmem_tests::{Recording, repository};
use serde_json::Value;

const LOCAL: &str = "4M";

fn source(name: &str) -> PathBuf {
    repository().join("tests/programs").join(name)
}

/// The number of the line that is marked `site: MARK`.
fn marked_line(name: &str, mark: &str) -> usize {
    let text = std::fs::read_to_string(source(name)).unwrap();
    1 + text.lines().position(|line| line.contains(&format!("site: {mark}"))).expect("the mark")
}

/// The entry of `list` for a marked line.
fn find<'a>(list: &'a Value, name: &str, mark: &str) -> Option<&'a Value> {
    let line = marked_line(name, mark);
    list.as_array()
        .unwrap()
        .iter()
        .find(|site| site["file"].as_str().unwrap().ends_with(name) && site["line"] == line)
}

#[track_caller]
fn site<'a>(report: &'a Value, name: &str, mark: &str) -> &'a Value {
    find(&report["sites"], name, mark).unwrap_or_else(|| panic!("no site {mark} in {report:#}"))
}

fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

/// Records `program` with one argument, and checks that it succeeded.
fn recorded(program: impl AsRef<std::ffi::OsStr>, flags: &[&str], argument: &str) -> Recording {
    let recording = Recording::default();
    recording.record(LOCAL, flags, program).arg(argument).output().assert_success();
    recording
}

/// Every fault that trapped.
fn dumped(recording: &Recording) -> Vec<Value> {
    let dump = recording.read(&["dump"]).assert_success().text();
    dump.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The functions on the stack of `fault` whose file has `file` in its path, from the outermost.
fn chain(fault: &Value, file: &str) -> String {
    let frames = fault["stack"].as_array().unwrap().iter().rev();
    let own = frames.filter(|frame| frame["file"].as_str().unwrap().contains(file));
    own.map(|frame| frame["function"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}
