//! How long a server keeps the pages of a process that has no connection.

use crate::proxy::Proxy;
use crate::watched::Watched;
use crate::{connect, options};
use farmem_store::conformance::Child;
use farmem_tests::{Run, c_program, wait_for};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;

/// Longer than any test waits.
const LONG_LINGER: [&str; 2] = ["--linger", "1000"];

/// Returns once the server has looked for sessions to end, which a passing client's end shows.
fn await_sweep(server: &Watched) {
    let sessions = |event: &str| {
        let lines = server.log().into_iter().filter(|line| line["event"] == event);
        lines.map(|line| line["session"].clone()).collect::<Vec<_>>()
    };
    drop(connect(&options([server.0.url()], 1)));
    let passing = sessions("session opened").pop().unwrap();
    wait_for("a sweep", || sessions("session ended").contains(&passing).then_some(()));
}

/// Uses up ids of this PID namespace until the next is one that no process in `/proc` has.
fn skip_to_an_id_unknown_outside() {
    // SAFETY: the call has no requirements.
    let take_id = || thread::spawn(|| unsafe { libc::gettid() }).join().unwrap();
    while Path::new(&format!("/proc/{}", take_id() + 1)).exists() {}
}

#[test]
fn a_killed_program_leaves_nothing() {
    let server = Watched::start(&LONG_LINGER);
    let program = Run::new(c_program("sweep_forever")).local("8M").server(server.0.url()).spawn();
    program.wait_for_line("swept");
    program.signal(libc::SIGKILL);
    server.await_metric("used_bytes 0");
    server.await_metric("sessions 0");
}

#[test]
fn children_that_end_at_once_leave_nothing() {
    let server = Watched::start(&LONG_LINGER);
    let script = "text=$(seq 1000000); for i in {1..20}; do (:); /bin/true; done; wc -c <<<$text";
    Run::shell(script).local("4M").server(server.0.url()).output().assert_paged();
    assert!(server.log().iter().filter(|line| line["parent"].is_u64()).count() >= 40);
    server.await_metric("sessions 0");
}

#[test]
fn a_child_resumes_a_connection_that_broke_before_its_first_ping() {
    let server = Watched::start(&LONG_LINGER);
    let proxy = Proxy::new(&server.0);
    let (store, mut parent) = connect(&options([proxy.url.clone()], 1));
    parent.add_slab(0, 1).unwrap();
    let heir = store.prepare_fork().unwrap();
    proxy.cut();
    server.await_metric("connections 0");
    await_sweep(&server);
    Child::fork(heir, |_, child| child.expect_slab(0, 1)).run(&mut parent).unwrap();
}

#[test]
fn a_child_in_another_pid_namespace_resumes_a_broken_connection() {
    let server = Watched::start(&LONG_LINGER);
    let proxy = Proxy::new(&server.0);
    let (store, mut parent) = connect(&options([proxy.url.clone()], 1));
    parent.add_slab(0, 1).unwrap();
    let (mut outside, mut inside) = UnixStream::pair().unwrap();
    let family = thread::spawn(move || {
        // SAFETY: this only moves the later children of the calling thread.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWPID) }, 0, "this test needs root");
        let init = Child::fork(store.prepare_fork().unwrap(), |store, init| {
            skip_to_an_id_unknown_outside();
            let child = Child::fork(store.prepare_fork()?, |_, child| {
                child.expect_slab(0, 1)?;
                inside.write_all(&[1]).and_then(|()| inside.read_exact(&mut [0])).unwrap();
                child.expect_slab(0, 1)
            });
            child.run(init)
        });
        init.run(&mut parent).unwrap();
    });
    outside.read_exact(&mut [0]).unwrap();
    proxy.cut();
    await_sweep(&server);
    outside.write_all(&[1]).unwrap();
    family.join().unwrap();
}

#[test]
fn a_fork_that_never_happens_holds_pages_only_for_the_linger() {
    let server = Watched::start(&["--linger", "0.2"]);
    let (store, mut parent) = connect(&options([server.0.url()], 1));
    parent.add_slab(0, 1).unwrap();
    drop(store.prepare_fork().unwrap());
    drop(parent);
    server.await_metric("used_bytes 0");
}
