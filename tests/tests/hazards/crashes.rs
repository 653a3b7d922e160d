//! Crashes, core dumps and debuggers.

use farmem_tests::{Run, c_program, skip, tempdir};
use std::fs;
use std::os::unix::process::ExitStatusExt;

fn gdb(commands: &[&str]) -> Run {
    let commands = commands.iter().flat_map(|command| ["-ex", command]);
    Run::new("gdb").args(["-nx", "-batch", "-iex", "set auto-solib-add off"]).args(commands)
}

/// The first word of the program's memory, which is far, and the last, which is local.
const PRINT_WORDS: [&str; 2] = ["x/gx heap", "x/gx heap + (16 << 20) - 8"];

fn word(offset: u64) -> String {
    format!("{:#018x}", (1 << 40 | offset).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1)
}

#[test]
fn a_crash_dumps_the_local_pages_and_keeps_its_signal() {
    let directory = tempdir().unwrap();
    let program = c_program("endings");
    let crash = Run::new(&program).arg("segv").local("4M").dir(&directory);
    let crashed = crash.wrapped_in(["prlimit", "--core=unlimited"]).limit_s(60).output();
    assert_eq!(crashed.status.signal(), Some(libc::SIGSEGV), "{crashed}");
    let Some(core) = fs::read_dir(&directory).unwrap().flatten().next() else {
        return skip("the dump's contents", "kernel.core_pattern sends dumps elsewhere");
    };
    let apparent_bytes = core.metadata().unwrap().len();
    assert!(apparent_bytes < 256 << 20, "the dump has {apparent_bytes} bytes");
    let words = gdb(&PRINT_WORDS).arg(program).arg(core.path()).output();
    assert!(words.text().contains(":\t0x0000000000000000"), "{words}");
    assert!(words.text().contains(&word((16 << 20) - 8)), "{words}");
}

#[test]
fn gdb_stops_a_paged_program_and_lets_it_finish() {
    let preload = format!("LD_PRELOAD={}", farmem_tests::library().display());
    let wrapper = format!("set exec-wrapper env FARMEM_LOCAL=4M {preload}");
    let [far, local] = PRINT_WORDS;
    // gdb loses track of threads that die while it resumes them, so a second run goes to the end.
    let finish = ["kill", "delete", "run"];
    let debugger =
        gdb(&[&[&wrapper, "catch syscall exit_group", "run", far, local][..], &finish].concat());
    let session = debugger.arg("--args").arg(c_program("endings")).arg("_exit").output();
    assert!(session.stderr.contains("Cannot access memory"), "{session}");
    assert!(session.text().contains(&word((16 << 20) - 8)), "{session}");
    assert!(session.text().contains("exited with code 03"), "{session}");
}
