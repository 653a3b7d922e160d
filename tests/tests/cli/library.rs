//! An executable alone, as `cargo install` leaves it, brings the library along.

use crate::{NOBODY, install, installed_farmem, public_directory};
use farmem_tests::{Run, TempDir, binary, library};
use std::fs;
use std::path::{Path, PathBuf};

/// Runs a script with `scratch/cache` in place of `/var/cache`.
fn with_private_cache(scratch: &TempDir, farmem: &Path, script: &str) -> Run {
    let script = format!("mkdir -p cache && mount --bind cache /var/cache && {script}");
    Run::shell(&script).arg(farmem).wrapped_in(["unshare", "--mount"]).dir(scratch)
}

#[test]
fn the_carried_library_pages_and_stays_readable_after_setuid() {
    let scratch = public_directory();
    let script = r#"umask 077; "$0" run --local 16M --stats stats -- sh -ec '
        dd if=/dev/urandom of=/dev/null bs=32M count=1 iflag=fullblock conv=swab status=none
        setpriv --reuid 65534 grep -m1 -o /var/cache/farmem/ /proc/self/maps'"#;
    let outcome = with_private_cache(&scratch, &installed_farmem(&scratch), script).output();
    assert_eq!((&*outcome.text(), &*outcome.stderr), ("/var/cache/farmem/\n", ""));
    assert!(farmem_tests::Stats::read(&scratch.path().join("stats"))["pages_fetched"] > 0);
}

#[test]
fn a_damaged_copy_is_replaced_and_an_unsafe_cache_is_passed_over() {
    let scratch = public_directory();
    let program = installed_farmem(&scratch);
    let unpacked = || -> PathBuf {
        let doctor = Run::new(&program).args(["doctor", "--json"]).user(NOBODY, NOBODY);
        let homes = doctor.env("XDG_CACHE_HOME", scratch.path()).env("HOME", scratch.path());
        crate::doctor::check(&homes.output(), "library")["detail"].as_str().unwrap().into()
    };
    let path = unpacked();
    assert!(path.starts_with(scratch.path().join("farmem")), "{path:?}");
    let contents = fs::read(&path).unwrap();
    fs::write(&path, "damaged").unwrap();
    assert!(fs::read(unpacked()).unwrap() == contents);

    std::os::unix::fs::chown(scratch.path().join("farmem"), Some(NOBODY - 1), None).unwrap();
    assert!(unpacked().starts_with(scratch.path().join(".cache/farmem")));
}

#[test]
fn a_path_that_the_loader_would_split_is_avoided() {
    let scratch = public_directory();
    let directory = scratch.path().join("my programs");
    install(library(), directory.join("libfarmem.so"), "644");
    let program = install(binary("farmem"), directory.join("farmem"), "755");
    let script = r#""$0" run --local 8M printenv LD_PRELOAD"#;
    let outcome = with_private_cache(&scratch, &program, script).output();
    assert!(outcome.text().starts_with("/var/cache/farmem/"), "{outcome}");
    assert_eq!(outcome.stderr, "");
}
