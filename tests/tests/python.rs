//! The Python module, whose cases are in `python/tests`. `packaging/test-pip` tries installing it.

use farmem_tests::{Counter, Memserver, Run, repository};

fn cases(classes: [&str; 2]) -> Run {
    let run = Run::new("python3").args(["-B", "-m", "unittest"]);
    let run = run.args(classes.map(|class| format!("test_hints.{class}")));
    run.dir(repository().join("python/tests")).env("PYTHONPATH", repository().join("python"))
}

#[test]
fn the_module_is_harmless_without_the_runtime() {
    cases(["Anywhere", "Native"]).output().assert_success();
}

#[test]
fn far_buffers_of_every_kind_are_fetched() {
    let server = Memserver::start("2G");
    let outcome = cases(["Anywhere", "Paged"]).local("32M").server(server.url()).output();
    assert!(outcome.assert_paged().stat(Counter::FaultsHinted) > 500, "{outcome}");
}
