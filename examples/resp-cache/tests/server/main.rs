//! `resp-cache` as clients see it.

mod behaviour;
mod client;
mod histories;

use client::Client;
use farmem_tests::{Run, Running};

/// A running `resp-cache`.
struct Server {
    process: Running,
    address: String,
}

fn command() -> Run {
    Run::new(env!("CARGO_BIN_EXE_resp-cache"))
}

impl Server {
    fn start(flags: &str) -> Self {
        let process =
            command().args(["--listen", "127.0.0.1:0"]).args(flags.split_whitespace()).spawn();
        let line = process.wait_for_line("listening on");
        Self { address: line.trim().rsplit(' ').next().unwrap().to_owned(), process }
    }

    fn client(&self) -> Client {
        Client::connect(&self.address)
    }

    fn figure(&self, name: &str) -> u64 {
        let info = self.client().call("INFO");
        let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap().parse().unwrap()
    }

    fn kill_sidecar(&self) {
        let pid = self.figure("sidecar_pid").try_into().unwrap();
        // SAFETY: the call takes no memory, and the process is our server's own sidecar.
        assert!(pid > 0 && unsafe { libc::kill(pid, libc::SIGKILL) } == 0);
    }
}
