//! The text of source files.

use std::path::{Component, Path, PathBuf};

use farmem_fltrace_record::modified_ns;
use rustc_hash::FxHashMap;

use crate::trace::Line;

const MAX_FILE_BYTES: u64 = 64 << 20;
const CONTEXT_LINES: u32 = 3;
/// Generated code can be one endless line.
const MAX_LINE_CHARACTERS: usize = 400;

/// A line with a few on either side.
#[derive(Debug, Default)]
pub struct Excerpt {
    pub lines: Vec<(u32, String)>,
    /// When the file was last changed.
    pub modified_ns: i64,
    /// Where the file was found.
    pub path: Option<PathBuf>,
    /// Whether that is in a `--source-dir`, and not where it was compiled.
    pub moved: bool,
}

impl Excerpt {
    pub fn line(&self, wanted: u32) -> Option<&str> {
        self.lines.iter().find(|(number, _)| *number == wanted).map(|(_, text)| text.as_str())
    }
}

pub struct Sources<'a> {
    directories: &'a [PathBuf],
    files: FxHashMap<String, Option<(Vec<String>, i64, PathBuf)>>,
}

impl<'a> Sources<'a> {
    /// Files are looked for in `directories`, and then where they were compiled.
    pub fn new(directories: &'a [PathBuf]) -> Self {
        Self { directories, files: FxHashMap::default() }
    }

    /// Empty if the file cannot be read.
    pub fn excerpt(&mut self, line: &Line) -> Excerpt {
        let file = self
            .files
            .entry(line.file.clone())
            .or_insert_with(|| read(line.file.as_ref(), self.directories));
        let Some((text, modified_ns, path)) = file else { return Excerpt::default() };
        let numbers = line.number.saturating_sub(CONTEXT_LINES).max(1)
            ..=line.number.saturating_add(CONTEXT_LINES);
        let lines = numbers
            .filter_map(|number| Some((number, text.get(number as usize - 1)?.clone())))
            .collect();
        let moved = path.canonicalize().ok() != Path::new(&line.file).canonicalize().ok();
        Excerpt { lines, modified_ns: *modified_ns, path: Some(path.clone()), moved }
    }
}

fn read(path: &Path, directories: &[PathBuf]) -> Option<(Vec<String>, i64, PathBuf)> {
    let parts: Vec<_> =
        path.components().filter(|part| matches!(part, Component::Normal(_))).collect();
    let tails = (0..parts.len()).map(|skipped| parts[skipped..].iter().collect::<PathBuf>());
    let moved =
        tails.flat_map(|tail| directories.iter().map(move |directory| directory.join(&tail)));
    moved.chain([path.to_owned()]).find_map(|path| {
        let status = path
            .metadata()
            .ok()
            .filter(|status| status.is_file() && status.len() <= MAX_FILE_BYTES)?;
        let bytes = std::fs::read(&path).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.trim_start_matches('\u{feff}').lines();
        Some((
            lines.map(|line| line.chars().take(MAX_LINE_CHARACTERS).collect()).collect(),
            modified_ns(&status),
            path,
        ))
    })
}
