//! Whole jobs under one limit, in real cgroups. Needs root.

mod limits;
mod members;
mod real_jobs;
mod reports;
mod soak;

use farmem_tests::{Counter, Outcome, Run, Running, binary, c_program};
use serde_json::Value;

const MIB: u64 = 1 << 20;

/// `tests/programs/job.c` with these arguments.
fn member(arguments: &str) -> Run {
    Run::new(c_program("job")).args(arguments.split(' '))
}

/// A script in which `$0` is that program, and any failure ends it.
fn script(text: &str) -> Run {
    Run::shell(&format!("set -e; {text}")).arg(c_program("job"))
}

fn farmem(arguments: &str) -> Outcome {
    Run::new(binary("farmem")).args(arguments.split(' ')).output()
}

/// What `farmem top` says of the job that `pid` is in.
fn overview(pid: u32) -> Value {
    let outcome = farmem(&format!("top --json {pid}"));
    let view: Value = serde_json::from_slice(&outcome.assert_success().stdout).unwrap();
    view["jobs"][0].clone()
}

/// Waits until a `job idle` has filled its memory, and gives its process id.
fn ready(running: &Running) -> u32 {
    running.wait_for_line("ready").trim_start_matches("ready ").trim().parse().unwrap()
}

/// Has a `job idle` check its memory and end.
fn release(pid: u32) {
    Run::new("kill").args(["-USR1", &pid.to_string()]).output().assert_success();
}

#[track_caller]
fn assert_not_paged(outcome: &Outcome) {
    assert_eq!(
        outcome.assert_success().stat(Counter::PagesEvicted),
        0,
        "{:?}\n{outcome}",
        outcome.stats()
    );
}
