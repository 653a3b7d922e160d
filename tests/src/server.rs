//! A real `memserver` process on a free loopback port.

use crate::{Run, Running, binary};
use std::ffi::OsStr;

const READY: &str = "listening on ";
/// A server may serve a whole benchmark.
const LIMIT_S: u64 = 3600;

/// A running `memserver`. Dropping it kills it.
#[derive(Debug)]
pub struct Memserver {
    /// The process, for signals and its log.
    pub process: Running,
    address: String,
}

impl Memserver {
    /// Starts a server that lends `capacity`, and waits until it listens.
    pub fn start(capacity: &str) -> Self {
        Self::start_at("127.0.0.1:0", ["--capacity", capacity])
    }

    /// Starts a server at `address`, where port 0 means any, with these other flags.
    pub fn start_at(address: &str, flags: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        let run = Run::new(binary("memserver")).args(["--listen", address]).args(flags);
        let process = run.limit_s(LIMIT_S).spawn();
        let line = process.wait_for_line(READY);
        let address = line.split(READY).last().unwrap_or_default().trim().to_owned();
        Self { process, address }
    }

    /// `HOST:PORT`.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The value for `--server`.
    pub fn url(&self) -> String {
        format!("tcp://{}", self.address)
    }
}
