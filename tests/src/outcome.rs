//! How a command ended, and assertions about it.

use crate::{Counter, wait_for};
use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

/// How much of each stream a failure shows.
const SHOWN_BYTES: usize = 4000;

/// The contents of a statistics file, indexed by [`Counter`] or by key.
#[derive(Clone, Debug)]
pub struct Stats(BTreeMap<String, u64>);

impl Stats {
    /// Reads a statistics file, which a program may still be updating.
    pub fn read(path: &Path) -> Self {
        let read = || fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        // `read(2)` is not atomic against an update, so a read counts once the next one agrees.
        let text = wait_for("a settled read of the statistics", || {
            Some(read()).filter(|text| *text == read())
        });
        Self(serde_json::from_slice(&text).expect("statistics are a JSON object of numbers"))
    }
}

impl Index<&str> for Stats {
    type Output = u64;

    fn index(&self, key: &str) -> &u64 {
        self.0.get(key).unwrap_or_else(|| panic!("no {key} in {self:?}"))
    }
}

impl Index<Counter> for Stats {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self[counter.name()]
    }
}

/// How a command ended. It displays as an explanation for a failed assertion.
#[derive(Debug)]
pub struct Outcome {
    /// The exit status.
    pub status: ExitStatus,
    /// The standard output.
    pub stdout: Vec<u8>,
    /// The standard error.
    pub stderr: String,
    /// The time from start to end.
    pub elapsed: Duration,
    /// The CPU time of the process and of the children that it waited for.
    pub cpu_time: Duration,
    pub(crate) command: String,
    pub(crate) files: PathBuf,
}

impl Outcome {
    /// The standard output as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// The statistics as they are now: a daemon that the command left goes on adding to them.
    pub fn stats(&self) -> Stats {
        Stats::read(&self.files.join("stats"))
    }

    /// One of the statistics.
    pub fn stat(&self, counter: Counter) -> u64 {
        self.stats()[counter]
    }

    /// Asserts that the exit status is 0.
    #[track_caller]
    pub fn assert_success(&self) -> &Self {
        assert!(self.status.success(), "{self}");
        self
    }

    /// Asserts this exit status, and that the standard error holds each of `phrases`.
    #[track_caller]
    pub fn assert_failure(&self, status: i32, phrases: &[&str]) -> &Self {
        assert_eq!(self.status.code(), Some(status), "{self}");
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "expected {phrase:?} from {self}");
        }
        self
    }

    /// Asserts success, and that pages were written to far memory and fetched back.
    #[track_caller]
    pub fn assert_paged(&self) -> &Self {
        let stats = self.assert_success().stats();
        let paged = stats[Counter::PagesWritten] > 0 && stats[Counter::PagesFetched] > 0;
        assert!(paged, "no page went far and came back: {stats:?}\n{self}");
        self
    }

    /// Asserts the same exit status and standard output as `other`.
    #[track_caller]
    pub fn assert_same_as(&self, other: &Self) -> &Self {
        let same = self.status == other.status && self.stdout == other.stdout;
        assert!(same, "these differ:\n{self}\n{other}");
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n{} after {:.1?}", self.command, self.status, self.elapsed)?;
        for (name, bytes) in [("stdout", &*self.stdout), ("stderr", self.stderr.as_bytes())] {
            let tail = &bytes[bytes.len().saturating_sub(SHOWN_BYTES)..];
            writeln!(f, "--- {name}\n{}", String::from_utf8_lossy(tail))?;
        }
        Ok(())
    }
}

impl Drop for Outcome {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.files);
    }
}
