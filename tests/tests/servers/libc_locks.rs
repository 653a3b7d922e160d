//! The pager must do without libc's locks, which the thread that waits for it may hold.

use crate::hosts::{Hosts, label};
use crate::{await_state, drain, finish, start, survey};
use farmem_tests::{Compile, Memserver, Run, bin_dir, repository};

#[test]
fn servers_fail_and_change_while_the_program_holds_libcs_locks() {
    let source = repository().join("tests/programs/libc_locks.c");
    let program = Run::new(Compile::new(source).flags(["-rdynamic"]).build());
    let tiered =
        program.clone().job().flags(["--limit", "24M", "--spill", bin_dir().to_str().unwrap()]);
    for run in [program.local("4M"), tiered] {
        let mut hosts = Hosts::new();
        let [first, second, third] = [(); 3].map(|()| hosts.start());
        hosts.publish([&first, &second]);
        let run = run.server(hosts.url()).flags(["--replicas", "2"]).env("FARMEM_LAG_MS", "600000");
        let program = start(&hosts.known_to(run));
        survey(&program, &["--wait"]);
        hosts.publish([&second, &third]);
        // Frozen first, it dies with requests unread. Then the kernel's error has to be put in words.
        first.process.signal(libc::SIGSTOP);
        await_state(&program, &label(&third), "up");
        drop(first);
        let added = Memserver::start("256M");
        survey(&program, &["add", &added.url(), "--wait"]);
        [second, third, added].into_iter().for_each(|server| drain(server, &program));
        finish(program);
    }
}
