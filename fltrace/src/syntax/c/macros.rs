//! The macros that a file of C or C++ may see.
//!
//! Conditions are not evaluated. Every header that can be found counts, and every definition of a
//! name, so a name that is missing here is no macro of theirs.

use std::path::{Path, PathBuf};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::syntax::is_word;

const SYSTEM_DIRECTORIES: [&str; 3] =
    ["/usr/local/include", "/usr/include/x86_64-linux-gnu", "/usr/include"];
const MAX_HEADERS: usize = 5000;

#[derive(Debug)]
pub struct Macro {
    /// `None` for a macro without parentheses.
    pub parameters: Option<Vec<String>>,
    pub body: String,
}

#[derive(Debug, Default)]
pub struct Macros(FxHashMap<String, Vec<Macro>>);

impl Macros {
    /// Reads `files` and what they include, from `directories` and the system's.
    pub fn of(files: Vec<PathBuf>, directories: &[PathBuf]) -> Self {
        let mut macros = Self::default();
        let (mut pending, mut seen) = (files, FxHashSet::default());
        while let Some(path) = pending.pop().filter(|_| seen.len() < MAX_HEADERS) {
            let Ok(bytes) = std::fs::read(&path) else { continue };
            let text = String::from_utf8_lossy(&bytes).replace("\\\r\n", " ").replace("\\\n", " ");
            for line in text.trim_start_matches('\u{feff}').lines() {
                let Some(directive) = line.trim_start().strip_prefix('#') else { continue };
                if let Some(definition) = directive.trim_start().strip_prefix("define") {
                    macros.define(definition.trim_start());
                } else if let Some(rest) = directive.trim_start().strip_prefix("include")
                    && let Some(name) = rest.split(['"', '<', '>']).nth(1)
                {
                    let homes = (path.parent().into_iter())
                        .chain(directories.iter().map(PathBuf::as_path))
                        .chain(SYSTEM_DIRECTORIES.map(Path::new));
                    let found = homes.filter_map(|home| home.join(name).canonicalize().ok());
                    pending.extend(found.filter(|it| it.is_file() && seen.insert(it.clone())));
                }
            }
        }
        macros
    }

    fn define(&mut self, definition: &str) {
        let end = definition.find(|character| !is_word(character)).unwrap_or(definition.len());
        let (name, rest) = definition.split_at(end);
        let (parameters, body) = match rest.strip_prefix('(').and_then(|it| it.split_once(')')) {
            Some((list, body)) => {
                let names = list.split(',').map(str::trim).filter(|name| !name.is_empty());
                (Some(names.map(Into::into).collect()), body)
            }
            None => (None, rest),
        };
        // A comment may go on in the next line.
        let open_comment = body.rfind("/*").filter(|&at| !body[at..].contains("*/"));
        let body = body[..open_comment.unwrap_or(body.len())].trim().to_owned();
        if body != name {
            self.0.entry(name.into()).or_default().push(Macro { parameters, body });
        }
    }

    /// The definitions of `name` that take arguments, or those that take none.
    pub fn named(&self, name: &str, with_arguments: bool) -> Vec<&Macro> {
        let all = self.0.get(name).into_iter().flatten();
        all.filter(|it| it.parameters.is_some() == with_arguments).collect()
    }

    pub fn defines(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }
}
