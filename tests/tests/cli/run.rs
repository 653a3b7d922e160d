//! `farmem run` is as invisible as `env`, and refuses early what cannot work.

use crate::{NOBODY, farmem, installed_farmem, public_directory};
use farmem_tests::{Run, TempDir, binary, free_port, library, tempdir};
use std::os::unix::process::ExitStatusExt;

#[test]
fn the_program_keeps_its_pid_streams_arguments_and_status() {
    let script = r#"echo $$; cat; printf '[%s]' "$@" >&2; exit 42"#;
    let run = Run::shell(script).args(["name", "--local", "", "--"]).stdin("input").local("64M");
    let running = run.spawn();
    let pid = running.pid();
    let outcome = running.wait();
    assert_eq!(outcome.status.code(), Some(42));
    assert_eq!((outcome.text(), &*outcome.stderr), (format!("{pid}\ninput"), "[--local][][--]"));

    let killed = Run::shell("kill -USR1 $$").local("64M").output();
    assert_eq!(killed.status.signal(), Some(libc::SIGUSR1));
}

#[test]
fn signal_dispositions_and_masks_are_inherited() {
    let report = Run::new("grep").args(["-E", "^Sig(Ign|Blk)", "/proc/self/status"]);
    for setting in ["--default-signal", "--ignore-signal=PIPE,CHLD,INT", "--block-signal=TERM"] {
        let report = report.clone().wrapped_in(["env", setting]);
        report.clone().local("64M").output().assert_success().assert_same_as(&report.output());
    }
}

#[test]
fn closed_streams_stay_closed_and_nothing_else_is_open() {
    let list = Run::shell("for n in {0..9}; do [ ! -e /proc/$$/fd/$n ] || echo $n; done")
        .wrapped_in(["bash", "-c", r#"exec "$@" <&- 2>&- 7</dev/null"#, "-"]);
    assert_eq!(list.local("64M").output().text(), "1\n7\n");
}

#[test]
fn flags_become_variables_with_absolute_paths_and_beat_them() {
    let directory = tempdir().unwrap();
    let flags = "run --local 1G --local 0.5G --policy lru --no-readahead --stats s.json printenv";
    let outcome = farmem(&flags.split(' ').collect::<Vec<_>>())
        .env("FARMEM_POLICY", "fifo")
        .env("LD_PRELOAD", format!("libm.so.6 {}", library().display()))
        .dir(&directory)
        .output();
    let expected = [
        "FARMEM_LOCAL=0.5G".into(),
        "FARMEM_POLICY=lru".into(),
        "FARMEM_NO_READAHEAD=1".into(),
        format!("FARMEM_STATS={}/s.json", directory.path().display()),
        format!("LD_PRELOAD={}:libm.so.6", library().canonicalize().unwrap().display()),
    ];
    for variable in expected {
        assert!(outcome.text().lines().any(|line| line == variable), "{variable}: {outcome}");
    }
    farmem(&["run", "true"]).env("FARMEM_LOCAL", "64 MiB").output().assert_success();
}

#[test]
fn mistakes_exit_125_before_the_program_starts() {
    let absent = format!("127.0.0.1:{}", free_port());
    let mistakes: [(&[&str], &str); 11] = [
        (&["--limit", "120%"], "--limit: \"120%\" is not a share"),
        (&["--local", "lots"], "--local: \"lots\" is not a size"),
        (&["--local", "-1G"], "not a size"),
        (&["--local", "1M"], "minimum is 4 MiB"),
        (&["--local", "1G", "--policy", "mru"], "second-chance"),
        (&["--local", "1G", "--replicas", "0"], "--replicas"),
        (&["--local", "1G", "--locale", "C"], "--locale"),
        (&["--local", "1G", "--server", ""], "--server is empty"),
        (&["--local", "1G", "--server", ","], "--server is empty"),
        (&["--local", "1G", "--server", &absent], &absent),
        (&["--local", "1G", "--stats", "/no/such/file"], "/no/such/file"),
    ];
    for (flags, phrase) in mistakes {
        let outcome = farmem(&["run"]).args(flags).args(["--", "echo", "started"]).output();
        assert_eq!(outcome.assert_failure(125, &[phrase]).text(), "");
    }
    farmem(&["run", "--local", "1G"]).output().assert_failure(125, &["COMMAND"]);
}

#[test]
fn a_comma_in_a_directory_or_a_password_does_not_split_a_server() {
    let directory = TempDir::with_prefix("a,b").unwrap();
    let with = |url: String| Run::new("true").local("8M").server(url).output();
    with(format!("file://{}", directory.path().display())).assert_success();
    let absent = with(format!("redis://:hunter,2@127.0.0.1:{}", free_port()));
    assert!(!absent.assert_failure(125, &["refused"]).stderr.contains("hunter"), "{absent}");
}

#[test]
fn a_user_without_the_right_is_told_the_fix() {
    let directory = public_directory();
    let run = Run::new(installed_farmem(&directory)).args(["run", "--local", "64M", "true"]);
    run.user(NOBODY, NOBODY).output().assert_failure(125, &["uid 65534", "fix: "]);
}

#[test]
fn programs_that_cannot_start_exit_as_under_env() {
    let directory = tempdir().unwrap();
    let script = "printf '#!/bin/sh\\r\\n' >crlf; echo 'exit 7' >bare; : >data; chmod +x crlf bare";
    Run::shell(script).dir(&directory).output().assert_success();
    let cases = [
        ("no-such-program", 127, "check its name"),
        ("./crlf", 127, "CRLF"),
        ("./data", 126, "Permission denied"),
        ("/", 126, "Permission denied"),
        ("./bare", 7, ""),
    ];
    for (program, status, phrase) in cases {
        Run::new("env").arg(program).dir(&directory).output().assert_failure(status, &[]);
        Run::new(program).dir(&directory).local("64M").output().assert_failure(status, &[phrase]);
    }
}

#[test]
fn a_run_inside_a_run_has_its_own_budget() {
    let inner = Run::new(binary("farmem")).args(["run", "--local", "32M", "printenv"]);
    let outcome = inner.args(["FARMEM_LOCAL", "LD_PRELOAD"]).local("64M").output();
    assert_eq!(outcome.text(), format!("32M\n{}\n", library().canonicalize().unwrap().display()));
}
