//! `farmem top` and `farmem budget` on running programs, in a real terminal too.

use crate::{NOBODY, farmem, installed_farmem, paging, public_directory, sweeper};
use farmem_tests::{Memserver, Run, Running, TempDir, binary, tempdir, wait_for};
use serde_json::Value;

const MIB: u64 = 1 << 20;

fn status(program: &Running) -> Value {
    let outcome = farmem(&["top", "--json", &program.pid().to_string()]).output();
    let mut report: Value = serde_json::from_slice(&outcome.assert_success().stdout).unwrap();
    report["programs"][0].take()
}

fn set_budget(program: &Running, size: &str) -> Run {
    farmem(&["budget", &program.pid().to_string(), size])
}

/// Waits until the kernel, rather than the pager, says that the program's memory is as expected.
fn wait_for_resident(program: &Running, expected: impl Fn(u64) -> bool) {
    wait_for("the budget to take effect", || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", program.pid())).unwrap();
        let size = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("it died");
        expected(farmem_settings::size::parse(size).unwrap()).then_some(())
    });
}

#[test]
fn it_shows_memory_faults_latency_and_servers() {
    let server = Memserver::start("256M");
    let program = paging(&sweeper().server(server.url()));
    let status = wait_for("a report of the server", || {
        Some(status(&program)).filter(|it| it["servers"][0]["held_bytes"].as_u64() > Some(16 * MIB))
    });
    let figure = |key: &str| status[key].as_u64().unwrap_or_else(|| panic!("{key}: {status}"));
    assert_eq!(figure("budget_bytes"), 8 * MIB);
    assert!(figure("resident_bytes") <= 8 * MIB && figure("far_bytes") > 16 * MIB, "{status}");
    assert!(figure("faults_unhinted") > 0 && figure("latency_p99_ns") > 0, "{status}");
    assert_eq!(status["servers"][0]["up"], true);

    let view = farmem(&["top", "--interval", "0.1"]).output().text();
    assert!(view.contains(&format!("{}: ", program.pid())), "{view}");
    assert!(view.contains(&format!("up   {}", server.url())), "{view}");
}

#[test]
fn the_budget_can_be_raised_and_lowered() {
    let program = paging(&sweeper());
    set_budget(&program, "64M").output().assert_success();
    wait_for_resident(&program, |bytes| bytes >= 32 * MIB);
    set_budget(&program, "4M").output().assert_success();
    wait_for_resident(&program, |bytes| bytes < 16 * MIB);
    set_budget(&program, "1M").output().assert_failure(125, &["minimum is 4 MiB"]);
    assert_eq!(status(&program)["budget_bytes"], 4 * MIB);
}

#[test]
fn a_resizable_program_can_be_shrunk_although_it_fits() {
    let fitting = sweeper().local("1G");
    let (plain, resizable) = (paging(&fitting), paging(&fitting.flags(["--resizable"])));
    set_budget(&plain, "4M").output().assert_failure(125, &["has no pager", "--resizable"]);
    assert_eq!(status(&resizable)["far_bytes"], 0);
    set_budget(&resizable, "4M").output().assert_success();
    wait_for_resident(&resizable, |bytes| bytes < 16 * MIB);
    let fetched = || status(&resizable)["pages_fetched"].as_u64().expect("it found a wrong word");
    wait_for("two more sweeps", || (fetched() > 16_384).then_some(()));
}

#[test]
fn a_program_that_fits_is_shown_and_others_are_explained() {
    let idle = Run::shell("echo ready; sleep 100; exit");
    let (fitting, native) = (idle.clone().local("1G").spawn(), idle.spawn());
    fitting.wait_for_line("ready");
    assert_eq!(status(&fitting)["budget_bytes"], 1024 * MIB);
    let view = farmem(&["top", &fitting.pid().to_string()]).output().text();
    assert!(view.contains("fits in its budget"), "{view}");
    set_budget(&native, "8M").output().assert_failure(125, &["does not run under farmem"]);
    farmem(&["top", "4194305"]).output().assert_failure(125, &["no process 4194305"]);
}

#[test]
fn another_user_can_neither_see_nor_change_a_program() {
    let (scratch, program) = (public_directory(), paging(&sweeper()));
    let stranger = Run::new(installed_farmem(&scratch)).user(NOBODY, NOBODY);
    let pid = program.pid().to_string();
    for arguments in [["budget", &pid, "1G"], ["top", &pid, "--json"]] {
        stranger.clone().args(arguments).output().assert_failure(125, &["permission denied"]);
    }
    let listing = stranger.args(["top", "--json"]).output();
    assert!(!listing.assert_success().text().contains(&format!("\"pid\": {pid},")), "{listing}");
    assert_eq!(status(&program)["budget_bytes"], 8 * MIB);
}

/// A tmux server of our own.
struct Terminal(TempDir);

impl Terminal {
    fn tmux(&self, arguments: &[&str]) -> Run {
        let socket = self.0.path().join("socket");
        Run::new("tmux").args(["-f", "/dev/null", "-S"]).arg(socket).args(arguments)
    }

    fn press_and_see(&self, keys: &[&str], text: &str) {
        self.tmux(&["send-keys"]).args(keys).output().assert_success();
        let screen = || self.tmux(&["capture-pane", "-p"]).output().assert_success().text();
        wait_for(&format!("{text:?} on the screen"), || screen().contains(text).then_some(()));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]).output();
    }
}

#[test]
fn keys_change_the_budget_and_the_terminal_is_given_back() {
    let (terminal, program) = (Terminal(tempdir().unwrap()), paging(&sweeper()));
    let script = r#""$0" top "$1"; echo "status $? $(stty -a | grep -o '.icanon')"; sleep 100"#;
    let start = terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", "bash", "-c", script]);
    start.arg(binary("farmem")).arg(program.pid().to_string()).output().assert_success();
    terminal.press_and_see(&[], "of 8 MiB");
    terminal.press_and_see(&["+"], "of 10 MiB");
    terminal.press_and_see(&["b", "1", "k", "Enter"], "minimum is 4 MiB");
    terminal.press_and_see(&["b", "1", "6", "x", "BSpace", "m", "Enter"], "of 16 MiB");
    terminal.press_and_see(&["--", "-"], "of 12 MiB");
    assert_eq!(status(&program)["budget_bytes"], 12 * MIB);
    terminal.press_and_see(&["q"], "status 0  icanon");
}
