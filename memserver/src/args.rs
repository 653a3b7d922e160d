//! The command line.

#![forbid(unsafe_code)]

use crate::config::Config;
use crate::limits;
use farmem_store::key::Key;
use farmem_store::{Error, ErrorKind, Result, SLAB_BYTES};
use std::path::PathBuf;
use std::time::Duration;
use tracing::level_filters::LevelFilter;

/// Lend this machine's memory to programs that run under farmem.
///
/// SIGTERM lets clients move their pages elsewhere before the server exits. SIGINT, or a second
/// signal, ends it at once.
#[derive(clap::Parser)]
#[command(name = "memserver", version)]
pub struct Args {
    /// Where to listen; beyond loopback only with --key-file
    #[arg(long, value_name = "HOST:PORT")]
    pub listen: String,
    /// The most memory to lend, such as 4G
    #[arg(long, value_name = "SIZE", value_parser = slabs, allow_hyphen_values = true)]
    capacity: u64,
    /// Also serve rdma:// clients
    #[arg(long)]
    pub rdma: bool,
    /// A secret of at least 32 bytes that clients must share
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Where to serve /metrics and /health over HTTP
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<String>,
    /// The most memory for one program with its forks [default: the capacity]
    #[arg(long, value_name = "SIZE", value_parser = slabs, allow_hyphen_values = true)]
    quota: Option<u64>,
    /// The most connections; a process has two or more [default: as many as the kernel's limits allow]
    #[arg(long, value_name = "COUNT")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: Option<u32>,
    /// The least that is logged: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", env = "MEMSERVER_LOG_LEVEL")]
    pub log_level: LevelFilter,
    /// How long a new connection has to prove itself
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = handshake_seconds)]
    handshake_timeout: Duration,
    /// How long a client's machine may be silent before its connections are dropped
    #[arg(long, value_name = "SECONDS", default_value = "90", value_parser = client_seconds)]
    pub client_timeout: Duration,
    /// How long to keep the pages of a client whose connections have all dropped
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    linger: Duration,
    /// How long SIGTERM waits for clients to move their pages, counted from the last progress
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub drain_timeout: Duration,
}

impl Args {
    pub fn config(&self) -> Result<Config> {
        if self.rdma && !cfg!(feature = "rdma") {
            let fix = "build or install farmem with `--features rdma`";
            return Err(Error::new(ErrorKind::Config, "this build has no RDMA support", fix));
        }
        Ok(Config {
            capacity_slabs: self.capacity,
            quota_slabs: self.quota.unwrap_or(self.capacity),
            key: self.key_file.as_deref().map(Key::read).transpose()?,
            max_connections: self
                .max_connections
                .map_or_else(|| limits::connections(self.capacity).0, u64::from),
            handshake_timeout: self.handshake_timeout,
            linger: self.linger,
        })
    }
}

fn slabs(text: &str) -> std::result::Result<u64, String> {
    match farmem_settings::size::parse(text).map_err(|it| it.to_string())? / SLAB_BYTES as u64 {
        0 => Err("memory is lent in slabs of 4 MiB\n  fix: give at least 4M".into()),
        slabs => Ok(slabs),
    }
}

fn seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let number = text.trim().trim_end_matches(['s', ' ']).parse().ok();
    let number = number.filter(|seconds| (0.0..=1e6).contains(seconds));
    number.map(Duration::from_secs_f64).ok_or("write seconds from 0 to 1000000, such as 10 or 0.5")
}

fn handshake_seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    match seconds(text)? {
        Duration::ZERO => Err("no client could connect in no time\n  fix: give more, such as 5"),
        limit => Ok(limit),
    }
}

fn client_seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let limit = Some(seconds(text)?).filter(|limit| (3..=86400).contains(&limit.as_secs()));
    limit.ok_or("TCP's probes cannot keep such a time\n  fix: give from 3 to 86400, such as 90")
}
