//! Prometheus metrics and a health check.

#![forbid(unsafe_code)]

use crate::http::{self, Answer};
use crate::listeners::{cannot_listen, resolve};
use crate::server::Server;
use farmem_store::{PAGE_BYTES, Result, SLAB_BYTES};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

pub fn serve(server: &Arc<Server>, place: &str) -> Result<SocketAddr> {
    let refuse = |error| cannot_listen(place, &error);
    let listener = http::listen(&resolve(place)?[..]).map_err(refuse)?;
    let address = listener.local_addr().map_err(refuse)?;
    let server = server.clone();
    thread::spawn(move || http::serve(&listener, |path| answer(&server, path)));
    Ok(address)
}

fn answer(server: &Server, path: &str) -> Answer {
    match path {
        "/metrics" => ("200 OK", render(server)),
        "/health" | "/healthz" => match server.is_draining() {
            true => ("503 Service Unavailable", "draining\n".into()),
            false => ("200 OK", "ok\n".into()),
        },
        _ => ("404 Not Found", "try GET /metrics or GET /health\n".into()),
    }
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
