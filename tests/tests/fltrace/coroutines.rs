//! Faults in the green threads of C programs, and in the `may` coroutines of the Rust examples.

use farmem_tests::{Memserver, Recording, binary, c_program};

use crate::{LOCAL, chain, dumped, find, number, recorded, site};

#[test]
fn green_threads_have_whole_stacks_and_their_hints_are_counted() {
    const NAME: &str = "fltrace_green.c";
    let server = Memserver::start("1G");
    // Only with a server do hints switch threads.
    for flags in [&[][..], &["--no-perf", "--server", &server.url()]] {
        let recording = recorded(c_program("fltrace_green"), flags, "");
        let mut faults = dumped(&recording);
        faults.retain(|fault| chain(fault, NAME).ends_with("touch"));
        assert!(faults.len() > 1500, "{} faults", faults.len());
        for fault in faults {
            assert!(
                chain(&fault, NAME) == "green_body touch" && fault["cut"] == false,
                "{fault:#}"
            );
        }
        let report = recording.report();
        assert!(number(&site(&report, NAME, "bare")["trapped"]) > 1500.0, "{report:#}");
        let hint = find(&report["hints"], NAME, "useful").expect("a listed hint");
        assert!(number(&hint["misses"]) > 1500.0, "{report:#}");
    }
}

#[test]
fn a_rust_example_is_charged_for_the_faults_of_its_coroutines() {
    let arguments = "--size 12M --requests 5000 --workers 2 --no-hints".split(' ');
    for flags in [&[][..], &["--no-perf"]] {
        let recording = Recording::default();
        let run = recording.record(LOCAL, flags, binary("example-kv-cache"));
        assert!(run.args(arguments.clone()).output().assert_success().text().ends_with("ok\n"));
        let mut faults = dumped(&recording);
        faults.retain(|fault| chain(fault, "kv_cache.rs").contains("find"));
        assert!(faults.len() > 1000, "{} faults", faults.len());
        for fault in faults {
            assert!(chain(&fault, "kv_cache.rs").contains("client"), "{fault:#}");
            assert!(fault["cut"] == false && fault["thread"] != fault["pid"], "{fault:#}");
        }
        let report = recording.report();
        let sites = report["sites"].as_array().unwrap();
        let worst = sites.iter().max_by_key(|site| site["trapped"].as_u64()).unwrap();
        assert!(worst["function"].as_str().unwrap().contains("find"), "{report:#}");
    }
}
