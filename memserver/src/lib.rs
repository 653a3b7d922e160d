//! The memory server: lends this machine's memory to farmem programs.
//!
//! Each connection has a thread, which moves pages straight between its socket and the slabs.

mod arena;
mod args;
mod commands;
mod config;
mod connection;
mod extension;
#[doc(hidden)]
pub mod fuzzing;
#[doc(hidden)]
pub mod http;
mod limits;
mod listeners;
mod liveness;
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
mod trial;

use args::Args;
use clap::{CommandFactory, Parser};
use farmem_store::{Error, ErrorKind, PAGE_BYTES, Result, SLAB_BYTES};
use nix::sys::signal::Signal;
use nix::unistd::{SysconfVar, sysconf};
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
    let signals = signals::Signals::block().map_err(|error| {
        Error::new(
            ErrorKind::Config,
            format!("cannot wait for signals: {error}"),
            "allow signalfd4",
        )
    })?;
    log::start(args.log_level);
    let server = Server::new(args.config()?);
    #[cfg(feature = "rdma")]
    if args.rdma {
        rdma::serve(&server, &listeners::resolve(&args.listen)?)?;
    }
    let addresses = server.listen_with(&args.listen, args.client_timeout)?;
    let metrics = args.metrics.as_deref().map(|at| metrics::serve(&server, at)).transpose()?;
    let max_connections = server.config.max_connections;
    tracing::info!(listen = %json!(addresses), metrics = %json!(metrics), max_connections, "started");
    warn_of_overcommit(&server.config);
    warn_of_limits(&server.config);
    // Whoever started us may not be reading.
    let _ = writeln!(std::io::stdout(), "listening on {}", addresses[0]);
    if signals.wait(None) == Some(Signal::SIGTERM) {
        server.drain(args.drain_timeout, |pause| signals.wait(Some(pause)).is_some());
    }
    tracing::info!("stopped");
    Ok(())
}

/// Slabs take memory only as they are written, so too large a capacity would show much later.
fn warn_of_overcommit(config: &Config) {
    let Ok(Some(pages)) = sysconf(SysconfVar::_PHYS_PAGES) else { return };
    let memory_bytes = pages.cast_unsigned() * PAGE_BYTES as u64;
    if config.capacity_slabs * SLAB_BYTES as u64 > memory_bytes {
        let fix = "lower --capacity, or the kernel may end the server as it fills";
        tracing::warn!(memory_bytes, fix, "capacity exceeds memory");
    }
}

fn warn_of_limits(config: &Config) {
    let (connections, limit) = limits::connections(config.capacity_slabs);
    if config.max_connections > connections {
        let fix = format!("raise {limit}, or lower --max-connections");
        tracing::warn!(connections, fix, "connections exceed limits");
    }
}
