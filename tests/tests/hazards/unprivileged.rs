//! A user who has nothing but access to `/dev/userfaultfd`, and one who lacks even that.

use farmem_tests::{Nobody, Run, assert_cases_pass, c_program, skip};
use std::fs;

fn run(nobody: &Nobody, program: &str) -> Run {
    nobody.runs(Run::new(nobody.copy(&c_program(program))))
}

#[test]
fn access_to_the_device_is_enough() {
    let nobody = Nobody::with_device_mode("666");
    for program in ["system_calls", "fork", "spawn", "descriptors", "discard", "remap"] {
        assert_cases_pass(&run(&nobody, program));
    }
    run(&nobody, "counters").local("4M").output().assert_paged();
    let model = run(&nobody, "model").args(["7", "1000"]);
    model.clone().local("4M").output().assert_paged().assert_same_as(&model.output());
}

#[test]
fn without_it_the_program_is_not_started_and_the_fix_is_named() {
    if fs::read_to_string("/proc/sys/vm/unprivileged_userfaultfd").unwrap().trim() == "1" {
        return skip("the refusal", "vm.unprivileged_userfaultfd lets every user have one");
    }
    let refused = run(&Nobody::with_device_mode("600"), "counters").local("4M").output();
    refused.assert_failure(125, &["/dev/userfaultfd", "fix: sudo setfacl -m u:65534:rw"]);
    assert_eq!(refused.text(), "");
}
