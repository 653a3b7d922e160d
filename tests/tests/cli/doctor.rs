//! `farmem doctor` tells the truth, and its fix works.

use crate::{farmem, installed_farmem, public_directory};
use farmem_tests::{Memserver, Outcome, Run};
use serde_json::Value;

/// The first finding of this name in the output of `farmem doctor --json`.
pub(crate) fn check(outcome: &Outcome, name: &str) -> Value {
    let report: Value = serde_json::from_slice(&outcome.stdout).expect(&outcome.stderr);
    assert_eq!(report["ok"], outcome.status.success(), "{outcome}");
    let mut checks = report["checks"].as_array().unwrap().iter();
    checks.find(|check| check["name"] == name).unwrap_or_else(|| panic!("{outcome}")).clone()
}

#[test]
fn it_passes_where_farmem_runs_and_shows_a_path_switched_off() {
    let outcome = farmem(&["doctor", "--json"]).env("FARMEM_DISABLE", "move").output();
    assert_eq!(check(outcome.assert_success(), "userfaultfd")["status"], "ok");
    assert_eq!(check(&outcome, "move")["status"], "note");
    assert!(farmem(&["doctor"]).output().text().contains("Next: farmem run"));
}

#[test]
fn it_tries_servers_and_settings() {
    let server = Memserver::start("64M");
    let doctor = farmem(&["doctor", "--json", "--server", &server.url()]);
    assert_eq!(check(&doctor.output(), "server")["status"], "ok");
    let in_ram = farmem(&["doctor", "--json", "--server", "file:///dev/shm"]).output();
    assert_eq!(check(&in_ram, "server")["status"], "note", "{in_ram}");
    let gone = farmem(&["doctor", "--json", "--server", "127.0.0.1:0"]).output();
    assert_eq!(check(gone.assert_failure(1, &[]), "server")["status"], "fail");
    assert_eq!(check(&doctor.env("FARMEM_POLICY", "mru").output(), "settings")["status"], "fail");
}

#[test]
fn the_fix_that_it_prints_grants_the_right() {
    let scratch = public_directory();
    // The fix is applied to a copy of the device, which only this mount namespace sees.
    let script = r#"set -e
        mknod -m 600 device c $(tr : ' ' </sys/class/misc/userfaultfd/dev)
        mount --bind device /dev/userfaultfd
        as_user() { HOME=$PWD setpriv --reuid 65534 --regid 65534 --clear-groups "$0" "$@"; }
        as_user doctor >report && echo 'this machine lets everybody have a userfaultfd' && exit 1
        grep -q /etc/udev/rules.d/ report
        eval "$(sed -n 's/^ *fix: sudo \(setfacl .*\)/\1/p' report)"
        as_user doctor
        as_user run --local 8M true"#;
    let run = Run::shell(script).arg(installed_farmem(&scratch)).wrapped_in(["unshare", "--mount"]);
    run.dir(&scratch).output().assert_success();
}
