//! Sanitizer builds run, and their sanitizers still work.

use farmem_tests::{Compile, Counter, Run, library, tempdir};
use std::path::PathBuf;

const WARNING: &str = "is built with a sanitizer";

fn build(compiler: &'static str, flags: &[&str]) -> PathBuf {
    Compile::new("sanitized.c").compiler(compiler).flags(flags).flags(["-O0"]).build()
}

/// Older sanitizers cannot start at some of the addresses that newer kernels pick.
fn steady(run: Run) -> Run {
    run.wrapped_in(["setarch", "-R"]).limit_s(60)
}

fn runs_unpaged(compiler: &'static str, flags: &[&str], report: &str) {
    let program = steady(Run::new(build(compiler, flags)).args(["a b", ""])).local("4M");
    assert_eq!(program.output().assert_failure(3, &[WARNING, "fix: "]).text(), "[a b][]");
    let refused = program.clone().flags(["--strict"]).output();
    assert_eq!(refused.assert_failure(125, &[WARNING, "--strict"]).text(), "");
    // Looking names up takes seconds.
    let options = ["ASAN", "LSAN", "MSAN", "TSAN"].map(|name| format!("{name}_OPTIONS"));
    let program = options.iter().fold(program, |run, name| run.env(name, "symbolize=0"));
    let mistaken = program.env("MISTAKE", "1").output();
    assert!(mistaken.stderr.contains(report), "{mistaken}");
}

fn is_paged(compiler: &'static str) {
    let program = Run::new(build(compiler, &["-fsanitize=undefined"])).local("4M");
    let outcome = program.env("MISTAKE", "1").env("UBSAN_OPTIONS", "symbolize=0").output();
    outcome.assert_failure(3, &["signed integer overflow"]);
    assert!(
        outcome.stat(Counter::PagesFetched) > 2000 && !outcome.stderr.contains("farmem:"),
        "{outcome}"
    );
}

#[test]
fn of_gcc() {
    runs_unpaged("gcc", &["-fsanitize=address"], "heap-buffer-overflow");
    runs_unpaged("gcc", &["-fsanitize=leak"], "detected memory leaks");
    runs_unpaged("gcc", &["-fsanitize=thread"], "data race");
    runs_unpaged("gcc", &["-fsanitize=thread", "-static-libtsan"], "data race");
    is_paged("gcc");
}

#[test]
fn of_clang() {
    runs_unpaged("clang", &["-fsanitize=address"], "heap-buffer-overflow");
    runs_unpaged("clang", &["-fsanitize=leak"], "detected memory leaks");
    runs_unpaged("clang", &["-fsanitize=memory"], "use-of-uninitialized-value");
    runs_unpaged("clang", &["-fsanitize=thread"], "data race");
    is_paged("clang");
}

#[test]
fn as_an_interpreter_and_without_the_launcher() {
    let (program, directory) = (build("clang", &["-fsanitize=address"]), tempdir().unwrap());
    let script = format!("echo '#!{} -x' >script; chmod +x script; ./script y", program.display());
    let interpreted = steady(Run::shell(&script)).dir(&directory).local("64M").output();
    assert_eq!(interpreted.assert_failure(3, &[WARNING]).text(), "[-x][./script][y]");

    let preload = format!("LD_PRELOAD={} libm.so.6", library().display());
    let preloaded = steady(Run::new("env").args(["FARMEM_LOCAL=4M", &preload]));
    preloaded.clone().arg(&program).output().assert_failure(3, &[WARNING]);
    let by_loader = preloaded.arg("/lib64/ld-linux-x86-64.so.2").arg(program).output();
    by_loader.assert_failure(125, &[WARNING]);
}
