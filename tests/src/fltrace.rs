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

    /// Runs `fltrace apply` in `root`, and `patch -p1` on what it prints. Returns the patch.
    pub fn apply(&self, root: &Path, flags: &[&str]) -> Outcome {
        let apply = Run::new(binary("fltrace")).arg("apply").args(flags).arg(self.path());
        let outcome = apply.dir(root).output();
        let patch = Run::new("patch").args(["-p1", "--fuzz=0"]).dir(root);
        patch.stdin(outcome.assert_success().stdout.clone()).output().assert_success();
        outcome
    }

    /// Builds a copy of `source`, which is the recorded program, with the patch of `fltrace apply`.
    pub fn with_hints(&self, source: &Path) -> PathBuf {
        let root = self.directory.path();
        let copy = root.join(source.file_name().expect("a file"));
        fs::copy(source, &copy).expect("room for the source");
        self.apply(root, &["--source-dir", "."]);
        Compile::new(copy).build()
    }
}
