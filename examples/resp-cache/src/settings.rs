//! The command line, and the order of start-up.

use crate::{Cache, Protocol, server};
use farmem_settings::size;
use farmem_sidecar::parser::RequestParser;
use farmem_sidecar::{Error, ErrorKind, FarMemory, Options, Result, Sidecar};
use std::convert::Infallible;
use std::io::{self, Write};
use std::net::TcpListener;
use std::path::PathBuf;

/// The flags of a cache server.
#[derive(clap::Args)]
pub struct Settings {
    /// Where to accept clients; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT")]
    listen: String,
    /// Local memory for values, such as 64M
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: usize,
    /// Where far memory is; repeat it for a pool [default: an embedded store on this machine]
    #[arg(long, value_name = "URL")]
    server: Vec<String>,
    /// How many servers keep a copy of each value
    #[arg(long, value_name = "N", default_value_t = 1)]
    replicas: u32,
    /// The secret shared with the memory server
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Prefetch the misses of requests before they run
    #[arg(long)]
    sidecar: bool,
    /// Local memory for prefetched values [default: 16M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "sidecar")]
    loading_zone: Option<usize>,
    /// Prefetch by guessing from past misses instead, as a baseline
    #[arg(long, conflicts_with = "sidecar")]
    leap: bool,
    /// Batch the reads of the requests in hand in the server's own thread instead, as a baseline
    #[arg(long = "async", conflicts_with_all = ["sidecar", "leap"])]
    asynchronous: bool,
}

fn parse_size(text: &str) -> std::result::Result<usize, String> {
    let bytes = size::parse(text).map_err(|error| error.to_string())?;
    bytes.try_into().map_err(|_| "it exceeds the address space".into())
}

impl Settings {
    /// Serves `protocol` until the process is ended. `parser` finds the keys of the same protocol.
    pub fn serve<P: RequestParser + 'static>(
        self,
        parser: fn() -> P,
        protocol: Protocol,
    ) -> Result<Infallible> {
        let (servers, replicas, key_file) = (self.server, self.replicas, self.key_file);
        let options = Options { servers, replicas, key_file, ..Options::default() };
        let options = options.with_environment()?;
        let far = if self.sidecar {
            let zone_bytes = self.loading_zone.unwrap_or(Sidecar::DEFAULT_ZONE_BYTES);
            FarMemory::with_sidecar(&options, Sidecar::new(parser).loading_zone(zone_bytes))?
        } else {
            FarMemory::connect(&options)?
        };
        let failed = |error: io::Error| {
            let cause = format!("cannot listen on {}: {error}", self.listen);
            Error::new(ErrorKind::Config, cause, "give --listen a free port, as in 127.0.0.1:6380")
        };
        let listener = TcpListener::bind(&self.listen).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        // Nobody has to be reading.
        let _ = writeln!(io::stdout(), "listening on {address}");
        let new_parser: server::NewParser = Box::new(move || Box::new(parser()));
        let cache = Cache::new(far, self.cache, self.leap);
        server::run(listener, cache, protocol, self.asynchronous.then_some(new_parser))
            .map_err(failed)
    }
}
