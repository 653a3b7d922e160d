//! `--metrics`: a job's totals for Prometheus. They name no process, and nothing can be changed here.

use super::words;
use crate::programs::Program;
use crate::servers::survey::Survey;
use farmem_job::{Job, Overview};
use farmem_launch::Error;
use farmem_settings::stats::Figure;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

/// So many clients can be slow before another has to wait.
const THREADS: usize = 4;
const MAX_REQUEST_BYTES: u64 = 8192;
const TIME_LIMIT: Duration = Duration::from_secs(1);

pub(super) fn listen(address: &str) -> Result<TcpListener, Error> {
    TcpListener::bind(address).map_err(|error| {
        let fix = "give a free port on this machine, such as 127.0.0.1:9464";
        Error::new(format!("--metrics: cannot listen on {address:?}: {error}"), fix)
    })
}

/// Answers on other threads, for as long as this process lives.
pub(super) fn serve(listener: TcpListener, job: &'static Job) {
    let listener = Arc::new(listener);
    for listener in std::iter::repeat_n(listener, THREADS) {
        _ = thread::Builder::new().spawn(move || {
            for client in listener.incoming() {
                if client.and_then(|client| answer(&client, job)).is_err() {
                    thread::sleep(Duration::from_millis(1));
                }
            }
        });
    }
}

fn answer(mut client: &TcpStream, job: &Job) -> io::Result<()> {
    client.set_read_timeout(Some(TIME_LIMIT))?;
    client.set_write_timeout(Some(TIME_LIMIT))?;
    let mut lines = BufReader::new(client.take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next().transpose()?.unwrap_or_default();
    // Closing with the headers unread would reset the connection.
    lines.map_while(Result::ok).find(String::is_empty);
    let (status, text) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET" | "HEAD", "/metrics"] => {
            job.measure();
            let programs = Program::all();
            let own = programs.iter().filter(|program| program.job_id() == Some(job.id()));
            ("200 OK", render(&job.overview(), &Survey::of(own, 0)))
        }
        _ => ("404 Not Found", "try GET /metrics\n".into()),
    };
    let (kind, length) = ("text/plain; version=0.0.4", text.len());
    let body = if request.starts_with("HEAD") { "" } else { &text };
    let reply = format!(
        "HTTP/1.0 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\r\n{body}"
    );
    client.write_all(reply.as_bytes())
}

fn render(overview: &Overview, servers: &Survey) -> String {
    let metric = |name: &str, help: &str, value: f64| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP farmem_{name} {help}\n# TYPE farmem_{name} {kind}\nfarmem_{name} {value}\n")
    };
    let figure = |(figure, value): (Figure, u64)| match figure.name().strip_suffix("_ms") {
        Some(name) => {
            metric(&format!("{name}_seconds_total"), figure.meaning(), value as f64 / 1000.0)
        }
        None => metric(figure.name(), figure.meaning(), value as f64),
    };
    let counters = [
        ("job_faults_total", "Faults that pagers have served.", overview.faults),
        ("programs_managed_total", Figure::ProgramsManaged.meaning(), overview.programs_managed),
        (
            "programs_out_of_reach_total",
            Figure::ProgramsOutOfReach.meaning(),
            overview.programs_out_of_reach,
        ),
    ];
    let named = words::gauges(overview).into_iter().chain(counters).chain(servers.gauges());
    let named = named.map(|(name, help, value)| metric(name, help, value as f64));
    overview.figures().into_iter().map(figure).chain(named).collect()
}
