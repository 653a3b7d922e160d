//! Records real programs, and replays them with other data and at other addresses.

mod commands;
mod following;
mod misfits;

use farmem_tests::{Counter, Outcome, Run, TempDir, binary, c_program, tempdir};
use std::ffi::OsStr;
use std::path::PathBuf;

/// A third of what `oblivious.c` uses.
const LOCAL: &str = "8M";

fn oblivious(pattern: &str, seed: u32) -> Run {
    Run::new(c_program("oblivious")).args([pattern, &seed.to_string()])
}

fn farmem_tape(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
    Run::new(binary("farmem")).arg("tape").args(arguments)
}

/// A directory for one trace and its tape.
struct Studio(TempDir);

impl Studio {
    fn new() -> Self {
        Self(tempdir().unwrap())
    }

    /// Has `pattern` recorded with seed 1, and planned for `LOCAL`.
    fn with(pattern: &str) -> Self {
        let studio = Self::new();
        let program = oblivious(pattern, 1);
        studio.record(&program, "256").assert_success().assert_same_as(&program.output());
        studio.plan(&[]).assert_success();
        studio
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn record(&self, program: &Run, microset: &str) -> Outcome {
        let farmem = binary("farmem");
        let words = [
            farmem.to_str().unwrap(),
            "tape",
            "record",
            "--microset",
            microset,
            "-o",
            "trace",
            "--",
        ];
        program.clone().wrapped_in(words).dir(&self.0).output()
    }

    fn plan(&self, flags: &[&str]) -> Outcome {
        farmem_tape(["plan", "trace", "--local", LOCAL, "-o", "tape"])
            .args(flags)
            .dir(&self.0)
            .output()
    }

    fn taped(&self, program: &Run) -> Run {
        program.clone().local(LOCAL).flags(["--tape", "tape"]).dir(&self.0)
    }

    /// Runs `pattern` by the tape with seed 2, and checks its result.
    fn replay(&self, pattern: &str, adjust: impl FnOnce(Run) -> Run) -> Outcome {
        let program = oblivious(pattern, 2);
        let outcome = adjust(self.taped(&program)).output();
        outcome.assert_paged().assert_same_as(&program.output());
        outcome
    }
}

/// Asserts that at most one fetch in a hundred kept the program waiting for its start.
#[track_caller]
fn assert_prefetched(outcome: &Outcome) {
    let stats = outcome.stats();
    let (blocking, fetched) = (stats[Counter::FaultsBlocking], stats[Counter::PagesFetched]);
    assert!(fetched > 2000 && blocking * 100 <= fetched, "{stats:?}\n{outcome}");
    assert_eq!(outcome.stderr, "");
}
