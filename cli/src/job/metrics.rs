//! `--metrics`: a job's totals for Prometheus. They name no process, and nothing can be changed here.

use super::words;
use crate::programs::Program;
use crate::servers::survey::Survey;
use farmem_job::{Job, Overview};
use farmem_launch::Error;
use farmem_memserver::http;
use farmem_settings::stats::Figure;
use std::net::TcpListener;
use std::thread;

pub(super) fn listen(address: &str) -> Result<TcpListener, Error> {
    http::listen(address).map_err(|error| {
        let fix = "give a free port on this machine, such as 127.0.0.1:9464";
        Error::new(format!("--metrics: cannot listen on {address:?}: {error}"), fix)
    })
}

/// Answers on another thread, for as long as this process lives.
pub(super) fn serve(listener: TcpListener, job: &'static Job) {
    let answer = move |path: &str| match path {
        "/metrics" => {
            job.measure();
            let programs = Program::all();
            let own = programs.iter().filter(|program| program.job_id() == Some(job.id()));
            ("200 OK", render(&job.overview(), &Survey::of(own, 0)))
        }
        _ => ("404 Not Found", "try GET /metrics\n".into()),
    };
    _ = thread::Builder::new().spawn(move || http::serve(&listener, answer));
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
