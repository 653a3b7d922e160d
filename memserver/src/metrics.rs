//! Prometheus metrics and a health check, over just enough HTTP.

#![forbid(unsafe_code)]

use crate::listeners::{cannot_listen, resolve};
use crate::server::Server;
use crate::slab::Allowance;
use farmem_store::{PAGE_BYTES, Result, SLAB_BYTES};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

const MAX_SCRAPES: u64 = 16;
const MAX_REQUEST_BYTES: usize = 8192;
const TIME_LIMIT: Duration = Duration::from_secs(2);

pub fn serve(server: &Arc<Server>, place: &str) -> Result<SocketAddr> {
    let refuse = |error| cannot_listen(place, &error);
    let listener = TcpListener::bind(&resolve(place)?[..]).map_err(refuse)?;
    let address = listener.local_addr().map_err(refuse)?;
    let (server, scrapes) = (server.clone(), Allowance::new(MAX_SCRAPES));
    thread::spawn(move || {
        for stream in listener.incoming() {
            let (Ok(stream), Some(share)) = (stream, scrapes.take()) else {
                thread::sleep(Duration::from_millis(1));
                continue;
            };
            let server = server.clone();
            let _ = thread::Builder::new().spawn(move || drop((answer(&server, stream), share)));
        }
    });
    Ok(address)
}

fn answer(server: &Server, mut stream: TcpStream) -> io::Result<()> {
    let (mut request, mut length, start) = ([0; MAX_REQUEST_BYTES], 0, Instant::now());
    while !request[..length].ends_with(b"\r\n\r\n") && !request[..length].ends_with(b"\n\n") {
        stream.set_read_timeout(Some(TIME_LIMIT.saturating_sub(start.elapsed())))?;
        match stream.read(&mut request[length..])? {
            0 => break,
            received => length += received,
        }
    }
    let request = String::from_utf8_lossy(&request[..length]);
    let mut words = request.split([' ', '?']);
    let method = words.next().unwrap_or_default();
    let (status, body) = match (method, words.next()) {
        ("GET" | "HEAD", Some("/metrics")) => ("200 OK", render(server)),
        ("GET" | "HEAD", Some("/health" | "/healthz")) => match server.is_draining() {
            true => ("503 Service Unavailable", "draining\n".into()),
            false => ("200 OK", "ok\n".into()),
        },
        _ => ("404 Not Found", "try GET /metrics or GET /health\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes())
}

fn render(server: &Server) -> String {
    let (counters, slab, page) = (&server.counters, SLAB_BYTES as u64, PAGE_BYTES as u64);
    let metrics = [
        ("capacity_bytes", "The most memory to lend.", server.config.capacity_slabs * slab),
        ("used_bytes", "Memory lent.", server.slabs() * slab),
        ("sessions", "Client processes.", server.sessions.count()),
        ("connections", "Open connections.", server.connections.used()),
        ("draining", "1 after SIGTERM.", server.is_draining().into()),
        ("read_bytes_total", "Sent over TCP.", counters.pages_read.load(Relaxed) * page),
        ("written_bytes_total", "Stored over TCP.", counters.pages_written.load(Relaxed) * page),
        ("allocations_refused_total", "Slabs refused.", counters.allocations_refused.load(Relaxed)),
        ("connections_refused_total", "Connections hung up on.", counters.refusals.load(Relaxed)),
    ];
    let render = |(name, help, value): (&str, &str, u64)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("memserver_{name}");
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
    };
    metrics.map(render).concat()
}
