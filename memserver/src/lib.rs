//! The memory server: lends this machine's memory to farmem programs.
//!
//! Each connection has a thread, which moves pages straight between its socket and the slabs.

mod args;
mod commands;
mod config;
mod connection;
mod extension;
#[doc(hidden)]
pub mod fuzzing;
mod listeners;
mod log;
mod metrics;
mod peer;
mod placement;
#[cfg(feature = "rdma")]
mod rdma;
#[cfg(feature = "rdma")]
mod rdma_keys;
mod server;
mod sessions;
mod signals;
mod slab;
mod sync;
mod trial;

use args::Args;
use clap::{CommandFactory, Parser};
use farmem_store::{Result, SLAB_BYTES};
use serde_json::json;
use std::io::Write;
use std::process::ExitCode;

#[doc(hidden)]
pub use {config::Config, server::Server};

/// The command line, for manual pages and completions.
pub fn command() -> clap::Command {
    Args::command()
}

/// Runs the `memserver` command.
pub fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("memserver: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Result<()> {
    let signals = signals::Signals::block();
    let server = Server::new(args.config()?);
    #[cfg(feature = "rdma")]
    if args.rdma {
        rdma::serve(&server, &listeners::resolve(&args.listen)?)?;
    }
    let addresses = server.listen(&args.listen)?;
    let metrics = args.metrics.as_deref().map(|at| metrics::serve(&server, at)).transpose()?;
    log::info("started", json!({ "listen": addresses, "metrics": metrics }));
    warn_of_overcommit(&server.config);
    // Whoever started us may not be reading.
    let _ = writeln!(std::io::stdout(), "listening on {}", addresses[0]);
    if signals.wait(None) == Some(libc::SIGTERM) {
        server.drain(args.drain_timeout, |pause| signals.wait(Some(pause)).is_some());
    }
    log::info("stopped", json!({}));
    Ok(())
}

/// Slabs take memory only as they are written, so too large a capacity would show much later.
fn warn_of_overcommit(config: &Config) {
    // SAFETY: the calls take numbers only.
    let memory_bytes =
        unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) * libc::sysconf(libc::_SC_PAGESIZE) };
    if config.capacity_slabs * SLAB_BYTES as u64 > memory_bytes.cast_unsigned() {
        let fix = "lower --capacity, or the kernel may end the server as it fills";
        log::warn("capacity exceeds memory", json!({ "memory_bytes": memory_bytes, "fix": fix }));
    }
}
