//! Every fault has its whole call chain, however the program is compiled.

use std::collections::BTreeMap;
use std::path::PathBuf;

use farmem_tests::{Compile, Memserver, Recording, c_program};

use crate::{LOCAL, chain, dumped, number, recorded, site};

/// The functions of the test program on each chain, from the outermost.
const CHAINS: [&str; 14] = [
    "main plain touch",
    "main by_pointer with_alloca touch",
    "main by_pointer realigned touch",
    "main by_pointer large_frame touch",
    "main with_alloca touch",
    "main recurse recurse recurse recurse touch",
    "main sorted compare touch",
    "main signalled handler touch",
    "main system_call",
    "thread_body touch",
    "main forked touch",
    "main through_plugin plugin_a touch",
    "main through_plugin plugin_b touch",
    "coroutine_body resumed touch",
];

/// The test program, and its two arguments.
pub fn command(compiler_flags: &[&str]) -> [PathBuf; 3] {
    let plugin = |name| {
        Compile::new("fltrace_plugin.c")
            .flags(["-shared", "-fPIC", name])
            .flags(compiler_flags.iter().filter(|flag| !flag.contains("pie")))
            .build()
    };
    let program = Compile::new("fltrace_stacks.c").flags(compiler_flags).build();
    [program, plugin("-DNAME=plugin_a"), plugin("-DNAME=plugin_b")]
}

fn assert_chains(compiler_flags: &[&str], record_flags: &[&str]) {
    let (recording, [program, plugins @ ..]) = (Recording::default(), command(compiler_flags));
    recording.record(LOCAL, record_flags, program).args(plugins).output().assert_success();
    assert_has_every_chain(&recording);
}

pub fn assert_has_every_chain(recording: &Recording) {
    let mut found = BTreeMap::<String, u64>::new();
    for fault in dumped(recording) {
        let chain = chain(&fault, "programs/fltrace_");
        if chain.ends_with("touch") || chain.ends_with("system_call") {
            assert_eq!(fault["cut"], false, "{fault:#}");
            assert_eq!(fault["system_call"], chain.ends_with("system_call"), "{fault:#}");
            assert_eq!(
                fault["thread"] != fault["pid"],
                chain.starts_with("thread_body"),
                "{fault:#}"
            );
            *found.entry(chain).or_default() += 1;
        }
    }
    let mut expected = CHAINS;
    expected.sort_unstable();
    assert_eq!(found.keys().collect::<Vec<_>>(), expected, "{found:#?}");
    assert!(found.values().all(|&faults| faults > 100), "{found:#?}");
}

#[test]
fn without_frame_pointers() {
    assert_chains(&["-fomit-frame-pointer"], &[]);
}

#[test]
fn without_frame_pointers_or_perf_over_tcp() {
    let server = Memserver::start("1G");
    assert_chains(&["-fomit-frame-pointer"], &["--no-perf", "--server", &server.url()]);
}

#[test]
fn with_frame_pointers_at_a_fixed_address() {
    assert_chains(&["-fno-omit-frame-pointer", "-fno-pie", "-no-pie"], &[]);
}

#[test]
fn with_frame_pointers_and_stack_probes_without_perf() {
    assert_chains(&["-fno-omit-frame-pointer", "-fstack-clash-protection"], &["--no-perf"]);
}

#[test]
fn unoptimised_without_perf() {
    assert_chains(&["-O0"], &["--no-perf"]);
}

#[test]
fn a_daemon_is_followed_past_closefrom_setuid_and_fork() {
    let report = recorded(c_program("fltrace_daemon"), &[], "").report();
    assert!(number(&site(&report, "fltrace_daemon.c", "serve")["faults"]) > 2000.0, "{report:#}");
}

#[test]
fn programs_that_a_script_starts_share_the_trace() {
    let recording = Recording::default();
    let run = recording.record(LOCAL, &[], "sh").args(["-c", r#"cd /; "$0" 200 & "$0" 200; wait"#]);
    run.arg(c_program("fltrace_planted")).output().assert_success();
    let faults = number(&site(&recording.report(), "fltrace_planted.c", "lookup")["faults"]);
    assert!((2000.0..2500.0).contains(&faults), "{faults}");
}
