//! Recording as a user who has nothing but access to `/dev/userfaultfd`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use farmem_tests::{Nobody, Recording, Run, binary};

use crate::{LOCAL, stacks};

/// `fltrace record` by `nobody`, into a directory of root's that has this mode.
fn record(nobody: &Nobody, recording: &Recording, mode: u32) -> Run {
    fs::set_permissions(&recording.directory, Permissions::from_mode(mode)).unwrap();
    let run = Run::new(nobody.copy(&binary("fltrace"))).args(["record", "--local", LOCAL, "-o"]);
    nobody.runs(run.arg(recording.path()))
}

#[test]
fn access_to_the_device_is_enough_for_every_stack() {
    let nobody = Nobody::with_device_mode("666");
    // The two plugins have the same name.
    let copies = stacks::command(&[]).into_iter().zip(["main", "a", "b"]).map(|(file, suffix)| {
        let copy = nobody.copy(&file);
        fs::rename(&copy, copy.with_extension(suffix)).unwrap();
        copy.with_extension(suffix)
    });
    let command = Vec::from_iter(copies);
    for flags in [&["--"][..], &["--no-perf", "--"]] {
        let recording = Recording::default();
        record(&nobody, &recording, 0o777).args(flags).args(&command).output().assert_success();
        assert_eq!(fs::metadata(recording.path()).unwrap().uid(), 65534);
        stacks::assert_has_every_chain(&recording);
    }
}

#[test]
fn the_trace_of_another_user_is_refused_with_the_cause() {
    let (nobody, recording) = (Nobody::with_device_mode("666"), Recording::default());
    fs::write(recording.path(), "root's").unwrap();
    let refused = record(&nobody, &recording, 0o755).args(["--", "true"]).output();
    refused.assert_failure(125, &["Permission denied", "a directory that you can write"]);
    assert_eq!(fs::read(recording.path()).unwrap(), b"root's");
}
