//! Runs the cases of a program built on `tests/programs/cases.h`.

use crate::{Counter, Outcome, Run, skip, tempdir};

/// Switches every fast path off, as on Linux 6.1.
pub const NO_FAST_PATHS: &str = "move,process-madvise,writeprotectv,companion,recycle";

const LIMIT_S: u64 = 60;

/// Runs every case of `program` natively and under farmem, and reports all that fail.
///
/// The variable `CASE` keeps only the cases whose names contain it, and there must be one.
#[track_caller]
pub fn assert_cases_pass(program: &Run) {
    let names = program.output().assert_success().text();
    assert!(!names.is_empty(), "{program:?} lists no case");
    let wanted = std::env::var("CASE").unwrap_or_default();
    assert!(
        names.lines().any(|name| name.contains(&wanted)),
        "CASE={wanted} is none of these cases; mend it, or name only its program's tests:\n{names}"
    );
    let (mut failures, mut evicted) = (String::new(), 0);
    for name in names.lines().filter(|name| name.contains(&wanted)) {
        let directory = tempdir().expect("a temporary directory");
        let case = program.clone().arg(name).dir(&directory).limit_s(LIMIT_S);
        let native = finish(&case);
        if let Some(reason) = native.text().strip_prefix("unsupported: ") {
            skip(name, reason.trim_end());
            continue;
        }
        let paged = finish(&case.local(budget_for(name)));
        evicted += paged.stat(Counter::PagesEvicted);
        for failed in [native, paged].iter().filter(|outcome| !passed(outcome)) {
            failures += &format!("{name}: {failed}\n");
        }
    }
    assert!(failures.is_empty(), "{failures}");
    assert!(evicted > 0 || !wanted.is_empty(), "no case of {program:?} paged");
}

fn budget_for(case: &str) -> &'static str {
    if case.contains("before_paging") { "12M" } else { "4M" }
}

fn passed(outcome: &Outcome) -> bool {
    outcome.status.success() && outcome.stdout == b"ok\n"
}

/// The pipe makes the shell wait for a daemon that the case leaves behind.
fn finish(case: &Run) -> Outcome {
    case.clone().wrapped_in(["bash", "-c", "set -o pipefail; \"$@\" | cat", "case"]).output()
}
