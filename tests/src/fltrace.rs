//! Records a program with `fltrace`, and reads the trace back through its commands.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::{Compile, Outcome, Run, TempDir, binary, tempdir};

/// A trace file in a directory of its own.
#[derive(Debug)]
pub struct Recording {
    /// Also for files that go with the trace.
    pub directory: TempDir,
}

impl Default for Recording {
    fn default() -> Self {
        Self { directory: tempdir().expect("a temporary directory") }
    }
}

impl Recording {
    /// The trace.
    pub fn path(&self) -> PathBuf {
        self.directory.path().join("run.fltrace")
    }

    /// `fltrace record` of `program`, whose arguments can be added.
    pub fn record(&self, local: &str, flags: &[&str], program: impl AsRef<OsStr>) -> Run {
        let run = Run::new(binary("fltrace")).args(["record", "--local", local, "-o"]);
        run.arg(self.path()).args(flags).arg("--").arg(program)
    }

    /// Runs a command such as `["report", "--json"]` on the trace.
    pub fn read(&self, words: &[&str]) -> Outcome {
        Run::new(binary("fltrace")).args(words).arg(self.path()).output()
    }

    /// The report.
    pub fn report(&self) -> Value {
        let outcome = self.read(&["report", "--json"]);
        serde_json::from_slice(&outcome.assert_success().stdout).expect("the report is JSON")
    }

    /// Builds `source` with the suggested hint pasted above each of the sites that cover 95%.
    pub fn with_hints(&self, source: &Path) -> PathBuf {
        let report = self.report();
        let sites = report["sites"].as_array().expect("sites");
        let covering = (0..report["sites_for_95_percent"].as_u64().expect("a count")).zip(sites);
        let hints: Vec<_> = covering
            .map(|(_, site)| site)
            .filter(|site| site["file"].as_str() == source.to_str())
            .collect();
        let mut hinted = String::new();
        for (number, line) in (1..).zip(fs::read_to_string(source).expect("the source").lines()) {
            let hint = hints
                .iter()
                .find(|site| site["line"] == number)
                .and_then(|site| site["hint"]["text"].as_str());
            hinted.extend(hint.into_iter().chain([line]).flat_map(|text| [text, "\n"]));
        }
        let path = self.directory.path().join("hinted.c");
        fs::write(&path, hinted).expect("room for the source");
        Compile::new(path).build()
    }
}
