//! Samples as lines of text, which fit 80 columns, and as JSON.

use super::jobs;
use super::sample::{Reading, Sample};
use crate::programs::printable;
use crate::servers::survey::{State, verdict};
use farmem_settings::size;
use farmem_settings::stats::Counter;
use farmem_settings::status::{Latencies, PoolStatus, Server};
use farmem_store::{PAGE_BYTES, SLAB_BYTES};
use serde_json::{Value, json};

pub(super) const NOTHING_RUNS: &str =
    "No program of yours runs under farmem. Start one: farmem run -- COMMAND";
const BAR_CELLS: u64 = 30;

/// Each job and its table, then the details of each program that pages.
pub(super) fn report(samples: &[Sample]) -> Vec<String> {
    if samples.is_empty() {
        return vec![NOTHING_RUNS.into()];
    }
    let table = |group: &[Sample]| {
        [jobs::lines(group), vec![heading()], group.iter().map(row).collect()].concat()
    };
    let mut lines = jobs::groups(samples).map(table).collect::<Vec<_>>().join(&String::new());
    for sample in samples.iter().filter(|sample| sample.pager.is_some()) {
        lines.push(String::new());
        lines.extend(details(sample));
    }
    lines
}

pub(super) fn heading() -> String {
    let activity = activity(["FAR", "UNHINTED/s", "HINTED/s", "IN/s", "OUT/s", "P99"]);
    columns(["PID", "COMMAND", "LOCAL", "BUDGET", &activity])
}

pub(super) fn row(sample: &Sample) -> String {
    let activity = match &sample.pager {
        None if sample.program.has_only_a_limit() => "  runs without paging".into(),
        None => "  fits in its budget".into(),
        Some(pager) => activity([
            short_size(pager.far_bytes),
            short_count(pager.per_second(Counter::FaultsUnhinted)),
            short_count(pager.per_second(Counter::FaultsHinted)),
            short_size(bandwidth(pager, Counter::PagesFetched)),
            short_size(bandwidth(pager, Counter::PagesWritten)),
            latency(&pager.recent_latencies, 99),
        ]),
    };
    let unknown = if sample.program.job.is_some() { "job's" } else { "?" };
    let budget = sample.budget_bytes.map_or(unknown.into(), short_size);
    let (pid, local) = (sample.program.pid.to_string(), short_size(sample.local_bytes));
    columns([&pid, &sample.program.name, &local, &budget, &activity])
}

fn columns([pid, name, local, budget, activity]: [&str; 5]) -> String {
    format!("{pid:>7} {name:<12.12} {local:>5} {budget:>6} {activity}")
}

fn activity([far, unhinted, hinted, read, written, p99]: [impl std::fmt::Display; 6]) -> String {
    format!("{far:>5} {unhinted:>10} {hinted:>8} {read:>5} {written:>5} {p99:>7}")
}

pub(super) fn details(sample: &Sample) -> Vec<String> {
    let mut lines = vec![format!("{}: {}", sample.program.pid, sample.program.command_line)];
    let mut add = |label: &str, text: String| lines.push(format!("  {label:<8} {text}"));
    add("local", usage(sample));
    let Some(pager) = &sample.pager else { return lines };
    let (far, locked) = (size::display(pager.far_bytes), size::display(pager.locked_bytes));
    add("far", format!("{far}; {locked} is locked and stays local"));
    let totals = |counters: &[(Counter, &str)]| {
        let total =
            |&(counter, word): &(_, &str)| format!("{} {word}", short_count(pager.total(counter)));
        counters.iter().map(total).collect::<Vec<_>>().join(", ")
    };
    let faults = [
        (Counter::FaultsUnhinted, "unhinted"),
        (Counter::FaultsHinted, "hinted"),
        (Counter::FaultsBlocking, "blocking"),
    ];
    let pages = [
        (Counter::PagesFetched, "fetched"),
        (Counter::PagesPrefetched, "prefetched"),
        (Counter::PagesEvicted, "evicted"),
        (Counter::PagesWritten, "written"),
    ];
    add("faults", totals(&faults));
    add("pages", totals(&pages));
    let spread = |of| format!("p50 {}, p99 {}", latency(of, 50), latency(of, 99));
    let (now, ever) = (spread(&pager.recent_latencies), spread(&pager.latencies));
    add("latency", format!("now {now}; since the start {ever}"));
    if pager.servers.is_empty() {
        add("store", "embedded, in this machine's memory".into());
    }
    for (index, server) in pager.servers.iter().enumerate() {
        let (state, held) =
            (State::of(server, index, &pager.pool).label(), size::display(held(server)));
        add("server", format!("{state:<4} {}, holding {held}", printable(&server.url)));
    }
    if pager.servers.iter().any(|server| !server.url.starts_with("file:")) {
        let PoolStatus { replicas, short_slabs, draining_slabs, .. } = pager.pool;
        add("copies", verdict(replicas, short_slabs.into(), draining_slabs.into()));
    }
    lines
}

fn usage(sample: &Sample) -> String {
    let local = size::display(sample.local_bytes);
    let Some(budget) = sample.budget_bytes else { return local };
    format!("{} {local} of {}", bar(sample.local_bytes, budget), size::display(budget))
}

pub(super) fn bar(used: u64, whole: u64) -> String {
    let filled = used.div_ceil((whole / BAR_CELLS).max(1));
    let cells: String = (0..BAR_CELLS).map(|cell| if cell < filled { '#' } else { '.' }).collect();
    format!("[{cells}]")
}

fn held(server: &Server) -> u64 {
    u64::from(server.slabs) * SLAB_BYTES as u64
}

fn bandwidth(pager: &Reading, pages: Counter) -> u64 {
    pager.per_second(pages).saturating_mul(PAGE_BYTES as u64)
}

fn latency(latencies: &Latencies, percent: u8) -> String {
    let short = |ns| abbreviate(ns, 1000, &["ns", "us", "ms", "s"]);
    latencies.percentile_ns(percent).map_or("-".into(), short)
}

fn short_size(bytes: u64) -> String {
    abbreviate(bytes, 1024, &["", "K", "M", "G", "T", "P", "E"])
}

fn short_count(count: u64) -> String {
    abbreviate(count, 1000, &["", "k", "M", "G", "T", "P", "E"])
}

/// At most four characters and a unit.
fn abbreviate(value: u64, base: u64, units: &[&str]) -> String {
    let power = (value.max(1).ilog(base) as usize).min(units.len() - 1);
    let scaled = (0..power).fold(value as f64, |value, _| value / base as f64);
    let decimals = usize::from(power > 0 && scaled < 99.95);
    format!("{scaled:.decimals$}{}", units[power])
}

pub(super) fn json(samples: &[Sample]) -> Value {
    let jobs: Value = jobs::groups(samples).filter_map(jobs::json).collect();
    json!({ "programs": samples.iter().map(program_json).collect::<Value>(), "jobs": jobs })
}

fn program_json(sample: &Sample) -> Value {
    let mut object = json!({
        "pid": sample.program.pid,
        "job": sample.program.job_id(),
        "command": sample.program.command_line,
        "budget_bytes": sample.budget_bytes,
        "resident_bytes": sample.local_bytes,
        "paging": sample.pager.is_some(),
    });
    let Some(pager) = &sample.pager else { return object };
    let server = |(index, it): (usize, &Server)| {
        let state = State::of(it, index, &pager.pool).name();
        json!({ "url": it.url, "up": it.up, "state": state, "held_bytes": held(it) })
    };
    object["far_bytes"] = pager.far_bytes.into();
    object["locked_bytes"] = pager.locked_bytes.into();
    object["latency_p50_ns"] = pager.latencies.percentile_ns(50).into();
    object["latency_p99_ns"] = pager.latencies.percentile_ns(99).into();
    object["servers"] = pager.servers.iter().enumerate().map(server).collect();
    object["short_of_replicas_bytes"] =
        (u64::from(pager.pool.short_slabs) * SLAB_BYTES as u64).into();
    for counter in Counter::ALL {
        object[counter.name()] = pager.total(counter).into();
    }
    object
}
