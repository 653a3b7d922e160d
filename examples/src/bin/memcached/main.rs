//! A server of memcached's text protocol, with a green thread for each connection.
//!
//! Its hints are in `cache.rs`. While one connection waits for a page the others run, and their
//! reads share a round trip.

mod cache;
mod commands;
mod connection;
mod index;
mod shard;

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::process::ExitCode;
use std::time::Duration;

use cache::Cache;
use clap::Parser;
use connection::Connection;
use farmem_green::Yielding;

/// How soon to try again when there was no descriptor for a new client.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A memcached server with hints, and a green thread for each connection
#[derive(Parser)]
struct Options {
    /// Where to accept clients; port 0 picks a free one. There is no authentication
    #[arg(long, value_name = "HOST:PORT")]
    listen: String,
    /// Memory for items, local and far, from 64M to 1T. The oldest items make way for new ones
    #[arg(long, value_name = "SIZE", default_value = "2G", value_parser = parse_memory)]
    memory: usize,
    /// OS threads that run the green threads [default: one for each CPU]
    #[arg(long)]
    workers: Option<NonZeroUsize>,
    /// Run the same code without its hints
    #[arg(long)]
    no_hints: bool,
    /// Have each hint wait for its page, instead of running other connections
    #[arg(long, conflicts_with = "no_hints")]
    blocking_hints: bool,
}

fn parse_memory(text: &str) -> Result<usize, String> {
    let bytes = farmem_settings::size::parse(text).map_err(|error| error.to_string())?;
    let bytes = usize::try_from(bytes).ok().filter(|bytes| (64 << 20..=1 << 40).contains(bytes));
    bytes.ok_or_else(|| "give a size from 64M to 1T".into())
}

fn listen(address: &str) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address)?;
    // SAFETY: the call takes no pointer. It lengthens the backlog, for clients that come in a burst.
    unsafe { libc::listen(listener.as_raw_fd(), libc::SOMAXCONN) };
    // Nobody has to be reading.
    let _ = writeln!(io::stdout(), "listening on {}", listener.local_addr()?);
    Ok(listener)
}

fn admit(stream: TcpStream, cache: &'static Cache) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    let serve = move || commands::serve(&mut Connection::new(Yielding(stream)), cache);
    // SAFETY: the thread uses no thread-local.
    unsafe { farmem_green::spawn(serve) }.map(drop)
}

fn main() -> ExitCode {
    let options = Options::parse();
    options.workers.into_iter().for_each(farmem_green::set_workers);
    let cache =
        Box::leak(Box::new(Cache::new(options.memory, !options.no_hints, options.blocking_hints)));
    let listener = match listen(&options.listen) {
        Ok(listener) => listener,
        Err(error) => {
            eprintln!("example-memcached: cannot listen on {}: {error}", options.listen);
            eprintln!("  fix: give --listen a free port, as in 127.0.0.1:11211");
            return ExitCode::FAILURE;
        }
    };
    loop {
        if let Err(error) = listener.accept().and_then(|(stream, _)| admit(stream, cache)) {
            let _ = writeln!(io::stderr(), "example-memcached: cannot admit a client: {error}");
            std::thread::sleep(ACCEPT_RETRY);
        }
    }
}
