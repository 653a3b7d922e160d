//! Programs that farmem cannot reach run with a warning, whoever starts them. `--strict` refuses them.

use crate::{install, public_directory};
use farmem_tests::{Compile, Run, TempDir, c_program, library};
use std::fs;

const STATIC: &str = "static is statically linked";

/// A directory in `PATH`, with programs whose status is 7 plus the count of their arguments.
struct Programs(TempDir);

impl Programs {
    fn new() -> Self {
        let directory = public_directory();
        let path = |name: &str| directory.path().join(name);
        let compile = |name, source: &str, flags: &[&str]| {
            let main = "int main(int count, char **words) { return words ? 6 + count : 0; }";
            fs::write(path("program.c"), format!("{source}\n{main}")).unwrap();
            install(Compile::new(path("program.c")).flags(flags).build(), path(name), "755");
        };
        compile("static", "", &["-static"]);
        compile(
            "go",
            r#"__attribute__((used, section(".go.buildinfo"))) char go[32] = "Go";"#,
            &[],
        );
        compile("plain", "", &[]);
        let derive = r#"install -o nobody -m 4755 plain setuid
            echo '#!/usr/bin/env -S A=1 inner' >outer; echo '#!' $PWD/static >inner
            cp plain arm; printf '\xb7' | dd of=arm bs=1 seek=18 conv=notrunc
            head -c 100 plain >cut; mkfifo fifo; chmod +x outer inner cut fifo"#;
        Run::shell(derive).dir(&directory).output().assert_success();
        Self(directory)
    }

    fn run(&self, run: Run) -> Run {
        let search = format!("/no/such/place:{}:/usr/bin", self.0.path().display());
        run.dir(&self.0).env("PATH", search).local("8M").limit_s(30)
    }
}

fn strict(run: &Run) -> Run {
    run.clone().flags(["--strict"])
}

#[test]
fn each_kind_is_reported_by_the_launcher_and_by_a_shell() {
    let programs = Programs::new();
    let kinds = [
        ("static", 7, STATIC),
        ("inner", 8, STATIC),
        ("go", 7, "is a Go program"),
        ("setuid", 7, "is setuid"),
    ];
    for (name, status, phrase) in kinds {
        let by_shell = Run::shell(&format!("{name}; exit"));
        for (run, refused) in [(Run::new(name), 125), (by_shell, 126)] {
            let run = programs.run(run);
            run.output().assert_failure(status, &["warning", phrase, "fix: "]);
            strict(&run).output().assert_failure(refused, &[phrase, "--strict refuses"]);
        }
    }
    let output = |run| programs.run(run).output();
    output(Run::new("outer")).assert_failure(9, &[STATIC]);
    assert!(output(Run::new("arm")).stderr.contains("not an x86-64 program"));
    // Under `no_new_privs` the program gains nothing, and so is within reach.
    let harmless =
        "./cut; env ./fifo; ./absent; /lib64/ld-linux-x86-64.so.2 ./plain; setpriv --nnp setuid";
    let outcome = strict(&programs.run(Run::shell(harmless))).output();
    assert!(!outcome.assert_failure(7, &[]).stderr.contains("farmem"), "{outcome}");
}

#[test]
fn every_way_to_start_a_program_is_checked() {
    let (programs, starter) = (Programs::new(), Run::new(c_program("starter")));
    for way in starter.output().assert_success().text().lines() {
        let start = |name| programs.run(starter.clone().arg(way).arg(programs.0.path()).arg(name));
        assert_eq!(strict(&start("plain")).output().assert_failure(14, &[]).stderr, "");
        start("static").output().assert_failure(14, &["warning", STATIC]);
        let refused = if ["system", "popen"].contains(&way) { 126 } else { 100 + libc::EPERM };
        strict(&start("static")).output().assert_failure(refused, &[STATIC, "--strict refuses"]);
    }
}

#[test]
fn an_environment_that_loses_farmem_is_reported() {
    let programs = Programs::new();
    let (lost, first) = ("without farmem's variables", "another allocator preloaded first");
    for (script, phrase) in [
        ("env -i ./plain", lost),
        ("env -u FARMEM_LOCAL plain", lost),
        ("LD_PRELOAD=libjemalloc.so.2 plain", lost),
        ("LD_PRELOAD=libjemalloc.so.2:$LD_PRELOAD env plain", first),
    ] {
        let run = programs.run(Run::shell(&format!("{script}; exit")));
        let outcome = run.output();
        assert_eq!(outcome.assert_failure(7, &[phrase]).stderr.matches("warning").count(), 1);
        strict(&run).output().assert_failure(126, &[phrase]);
    }
    let after = programs.run(Run::shell("LD_PRELOAD=$LD_PRELOAD:libjemalloc.so.2 plain"));
    assert_eq!(strict(&after).output().assert_failure(7, &[]).stderr, "");

    let preload = format!("libjemalloc.so.2:{}", library().display());
    let direct = Run::new("true").env("FARMEM_LOCAL", "8M").env("LD_PRELOAD", preload);
    direct.output().assert_failure(0, &[first]);
    direct.env("FARMEM_STRICT", "1").output().assert_failure(125, &[first]);
}

#[test]
fn a_loop_warns_once_where_it_can_be_heard() {
    let programs = Programs::new();
    for shell in ["bash", "dash"] {
        let script = "static 2>/dev/null; for _ in 1 2 3; do static; go; done";
        let outcome = programs.run(Run::new(shell).args(["-c", script])).output();
        assert_eq!(outcome.stderr.matches("warning").count(), 2, "{outcome}");
    }
}
