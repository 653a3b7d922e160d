//! Seccomp filters: a service manager's, and a program's own. The kernel's figure for anonymous
//! resident memory says whether a process paged.

use farmem_sys::seccomp::{CALLS, Need};
use farmem_tests::{
    Compile, Memserver, NO_FAST_PATHS, Outcome, Run, binary, c_program, repository, tempdir,
};
use std::collections::BTreeSet;

const ACTIONS: [&str; 6] = ["kill", "kill-thread", "trap", "eperm", "enosys", "pretend"];
const WARNING: &str = "a seccomp filter forbids";

fn sandbox_path() -> String {
    Compile::new("sandbox.c").flags(["-lseccomp"]).build().display().to_string()
}

fn sandbox(words: &str) -> Run {
    Run::new(sandbox_path()).args(words.split(' ')).local("12M").limit_s(60)
}

/// The words that put a command under a filter before it starts.
fn inherited(filter: &str) -> Vec<String> {
    let words = filter.split(' ').chain(["exec"]).map(String::from);
    [sandbox_path()].into_iter().chain(words).collect()
}

#[track_caller]
fn assert_pages(run: &Run) {
    let outcome = run.output();
    assert_eq!((&*outcome.assert_paged().text(), &*outcome.stderr), ("paged\n", ""), "{outcome}");
}

#[track_caller]
fn assert_stays_local(outcome: &Outcome, call: &str) {
    assert_eq!(outcome.assert_success().text(), "local\n", "{outcome}");
    assert!(outcome.stderr.contains(WARNING) && outcome.stderr.contains(call), "{outcome}");
}

/// One of systemd's sets, as systemd itself lists it.
fn systemd_set(name: &str) -> BTreeSet<String> {
    let listed = Run::new("systemd-analyze").args(["syscall-filter", name]).output();
    let text = listed.assert_success().text();
    let members =
        text.lines().skip(1).map(str::trim).filter(|it| !it.is_empty() && !it.starts_with('#'));
    members
        .flat_map(|it| if it.starts_with('@') { systemd_set(it) } else { [it.into()].into() })
        .collect()
}

/// The filter of Debian's redis-server unit.
fn service(action: &str) -> Vec<String> {
    let removed = &systemd_set("@resources") | &systemd_set("@privileged");
    let allowed = Vec::from_iter(&systemd_set("@system-service") - &removed);
    assert!(allowed.len() > 200 && !allowed.contains(&"sched_setaffinity".into()), "{allowed:?}");
    inherited(&format!("{action} allow {}", allowed.join(",")))
}

fn names(wanted: impl Fn(Need) -> bool) -> BTreeSet<&'static str> {
    CALLS.iter().filter(|call| wanted(call.need)).map(|call| call.name).collect()
}

#[test]
fn a_systemd_service_keeps_its_budget() {
    let (server, directory) = (Memserver::start("1G"), tempdir().unwrap());
    for action in ["kill", "eperm"] {
        let run = sandbox("none deny acct fork").wrapped_in(service(action));
        assert_pages(&run);
        assert_pages(&run.clone().server(server.url()).env("FARMEM_DISABLE", NO_FAST_PATHS));
        assert_pages(&run.server(format!("file://{}", directory.path().display())));
    }
}

#[test]
fn the_pagers_message_reaches_the_journal_of_a_service() {
    // Standard error is a socket there, which cannot be opened again through /proc.
    let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    let server = Memserver::start("8M");
    let run = sandbox("none deny acct plain").server(server.url()).wrapped_in(service("kill"));
    let theirs = std::os::fd::OwnedFd::from(theirs);
    let mut child =
        run.command(None).stdout(std::process::Stdio::null()).stderr(theirs).spawn().unwrap();
    ours.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let text = std::io::read_to_string(ours).inspect_err(|_| _ = child.kill()).unwrap();
    assert!(child.wait().unwrap().success() && text.contains(server.address()), "{text}");
}

#[test]
fn the_listed_calls_are_enough() {
    let (server, directory) = (Memserver::start("1G"), tempdir().unwrap());
    let file = format!("file://{}", directory.path().display());
    let stores: [(_, &[Need]); 3] = [
        (None, &[]),
        (Some(server.url()), &[Need::Network]),
        (Some(file), &[Need::Files, Need::AsynchronousFiles]),
    ];
    for (url, more) in stores {
        let needed = names(|it| [Need::Always, Need::MayFail].contains(&it) || more.contains(&it));
        let needed = Vec::from_iter(needed).join(",");
        for when in ["before", "after"] {
            let run = sandbox(&format!("kill allow {needed},wait4,exit_group {when} tsync fork"));
            assert_pages(&url.iter().fold(run, Run::server));
        }
    }
}

#[test]
fn the_manual_lists_every_call() {
    let manual = std::fs::read_to_string(repository().join("docs/seccomp.md")).unwrap();
    let missing: Vec<_> =
        CALLS.iter().filter(|it| !manual.contains(&format!("`{}`", it.name))).collect();
    assert!(missing.is_empty(), "docs/seccomp.md lacks {missing:?}");
}

#[test]
fn optional_calls_may_all_be_forbidden() {
    let required = names(|need| need != Need::Optional);
    let optional = Vec::from_iter(&names(|need| need == Need::Optional) - &required).join(",");
    for action in ACTIONS {
        assert_pages(&sandbox(&format!("{action} deny {optional} after tsync fork")));
    }
    assert_pages(
        &sandbox(&format!("kill deny {optional} before fork")).env("FARMEM_DISABLE", "move"),
    );
    assert_pages(&sandbox(&format!("trap deny {optional} inline fork")));
}

#[test]
fn a_filter_without_ioctl_keeps_memory_local() {
    for (action, options) in
        ACTIONS.into_iter().zip(["tsync", "fork", "tsync fork"].into_iter().cycle())
    {
        for when in ["before", "after"] {
            assert_stays_local(
                &sandbox(&format!("{action} deny ioctl {when} {options}")).output(),
                "ioctl",
            );
        }
    }
    assert_stays_local(&sandbox("kill deny acct after terminal-only").output(), "ioctl");
    assert_stays_local(&sandbox("trap deny ioctl inline survive-traps").output(), "ioctl");
}

#[test]
fn pages_come_back_while_another_thread_faults() {
    let server = Memserver::start("1G");
    let run = sandbox("kill deny ioctl,sendmsg after tsync thread fork");
    assert_stays_local(&run.output(), "ioctl");
    assert_stays_local(&run.server(server.url()).output(), "sendmsg");
}

#[test]
fn any_needed_call_may_be_forbidden() {
    let server = Memserver::start("1G");
    // The child needs no call but `exit_group` once its filter is in force.
    for call in names(|need| matches!(need, Need::Always | Need::Network | Need::MayFail)) {
        let run = sandbox(&format!("kill deny {call} after tsync plain")).server(server.url());
        assert_stays_local(&run.output(), call);
    }
}

#[test]
fn a_filter_written_for_glibcs_malloc_is_enough() {
    for when in ["before", "after"] {
        let calls = "brk,mmap,munmap,mprotect,write,exit_group";
        assert_stays_local(&sandbox(&format!("kill allow {calls} {when} tsync")).output(), "");
    }
    assert_stays_local(&sandbox("kill deny acct after strict").output(), "");
}

#[test]
fn a_filter_that_allows_threads_but_no_fork_pages() {
    let outcome = sandbox("kill deny execve,execveat after tsync threads-only").output();
    assert_eq!((&*outcome.assert_paged().text(), &*outcome.stderr), ("paged\n", ""), "{outcome}");
}

#[test]
fn a_filter_is_respected_after_exec() {
    let executed =
        |filter: &str| sandbox(&format!("{filter} {} kill deny acct unforked", sandbox_path()));
    assert_pages(&executed("kill deny mincore,sched_setaffinity exec"));
    assert_stays_local(&executed("kill deny ioctl,clone,clone3 exec").output(), "clone");
    let unprobed = executed("kill deny acct exec threads-only").output();
    assert_eq!(unprobed.assert_success().text(), "local\n");
    assert!(unprobed.stderr.contains("executes stay local"), "{unprobed}");
}

#[test]
fn doctor_and_run_name_the_filter() {
    let doctor = Run::new(binary("farmem")).arg("doctor");
    let line = |outcome: &Outcome| {
        outcome.text().lines().find(|it| it.contains(" seccomp ")).map(String::from)
    };
    let noted = line(doctor.clone().wrapped_in(service("kill")).output().assert_success()).unwrap();
    assert!(noted.starts_with("note") && noted.contains("sched_setaffinity"), "{noted}");
    for action in ["kill", "trap", "eperm"] {
        let failed = doctor
            .clone()
            .wrapped_in(inherited(&format!("{action} deny close_range,msync")))
            .output();
        assert!(
            failed.assert_failure(1, &[]).text().contains("forbids close_range, msync"),
            "{failed}"
        );
        let run = Run::new(c_program("fork_heap")).local("4M");
        run.wrapped_in(inherited(&format!("{action} deny ioctl")))
            .output()
            .assert_failure(125, &[WARNING]);
    }
}
