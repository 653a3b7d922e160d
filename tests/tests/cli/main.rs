//! The `farmem` command, as a user meets it.

mod doctor;
mod fifos;
mod library;
mod reach;
mod run;
mod stats;
mod tape;
mod top;

use farmem_tests::{Run, Running, TempDir, binary, c_program, tempdir};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

/// The user `nobody`, who has no right to a userfaultfd.
const NOBODY: u32 = 65534;

fn farmem(arguments: &[&str]) -> Run {
    Run::new(binary("farmem")).args(arguments)
}

/// A directory that every user can write to.
fn public_directory() -> TempDir {
    let directory = tempdir().unwrap();
    fs::set_permissions(&directory, Permissions::from_mode(0o1777)).unwrap();
    directory
}

/// Copies through another process. A file open for writing here could be inherited by a child that
/// another test is forking, and running it would then fail with `ETXTBSY`.
fn install(source: impl Into<PathBuf>, destination: PathBuf, mode: &str) -> PathBuf {
    let copy = Run::new("install").args(["-D", "-m", mode]).arg(source.into()).arg(&destination);
    copy.output().assert_success();
    destination
}

/// `farmem` alone in `directory`, as `cargo install` leaves it.
fn installed_farmem(directory: &TempDir) -> PathBuf {
    install(binary("farmem"), directory.path().join("bin/farmem"), "755")
}

/// A program that keeps checking 32 MiB, in a budget of 8 MiB.
fn sweeper() -> Run {
    Run::new(c_program("sweep_forever")).local("8M")
}

/// Starts a [`sweeper`], and waits until it has paged.
fn paging(run: &Run) -> Running {
    let running = run.spawn();
    running.wait_for_line("swept");
    running
}
