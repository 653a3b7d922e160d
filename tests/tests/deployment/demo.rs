use farmem_tests::{Run, bin_dir, repository};

#[test]
fn the_demo_shows_a_job_killed_and_then_saved() {
    let demo =
        Run::new(repository().join("scripts/demo")).env("FARMEM_BIN", bin_dir()).limit_s(280);
    let outcome = demo.clone().arg("120").output();
    let text = outcome.assert_success().text() + &outcome.stderr;
    for phrase in
        ["137: killed for memory", "48 MiB (set by the cgroup)", "on the disk", "the same"]
    {
        assert!(text.contains(phrase), "{phrase}: {outcome}");
    }
    demo.arg("1e9").output().assert_failure(1, &["usage"]);
}
