//! Running out of descriptors freezes nothing, and loses no message.

use farmem_tests::{Memserver, Run, c_program, tempdir};

/// The cases of `descriptors.c` run on the embedded store and on one server too.
#[test]
fn a_child_with_a_full_table_reaches_every_kind_of_store() {
    let (servers, directory) = ([(); 3].map(|()| Memserver::start("256M")), tempdir().unwrap());
    let run = Run::new(c_program("descriptors")).arg("children_with_a_full_table_work").local("4M");
    let pooled = servers.iter().map(Memserver::url).fold(run.clone(), Run::server);
    for run in [
        pooled.flags(["--replicas", "2"]),
        run.server(format!("file://{}", directory.path().display())),
    ] {
        assert_eq!(run.output().assert_paged().text(), "ok\n");
    }
}

#[test]
fn a_fork_under_a_limit_of_zero_ends_the_child_at_once_with_the_cause() {
    let server = Memserver::start("256M");
    let run = Run::new(c_program("no_descriptors")).arg("fork").local("4M");
    for run in [run.clone(), run.server(server.url())] {
        // The store would wait for 20 s.
        let outcome = run.limit_s(15).output();
        assert!(outcome.assert_paged().stderr.contains("ulimit -n"), "{outcome}");
    }
}

#[test]
fn the_pagers_message_arrives_under_a_limit_of_zero() {
    let server = Memserver::start("8M");
    let run = Run::new(c_program("no_descriptors")).arg("fill").local("4M").server(server.url());
    let outcome = run.output();
    assert!(outcome.assert_success().stderr.contains(server.address()), "{outcome}");
}

#[test]
fn under_any_limit_a_program_pages_or_is_told_why_not() {
    let server = Memserver::start("256M");
    let mut paged = 0;
    for limit in (4..=24).chain([32]) {
        let script = format!("ulimit -n {limit}; exec {} 8", c_program("fork_heap").display());
        let outcome = Run::shell(&script).local("4M").server(server.url()).limit_s(15).output();
        assert_eq!(outcome.assert_success().text(), "ok\n", "{limit}");
        assert!(outcome.stderr.is_empty() || outcome.stderr.contains("ulimit -n"), "{outcome}");
        paged += usize::from(outcome.stderr.is_empty());
    }
    assert!(paged > 0, "no limit was high enough");
}
