//! What pages cost over RDMA: work requests, doorbells and time. Times mean something only on a card.

use clap::Parser;
use farmem_bench::Table;
use farmem_store::conformance::{Client, Pages, slot};
use farmem_store::rdma::Traffic;
use farmem_store::{Connection, LaneKind, Op, Options, Result, SLAB_SLOTS};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

/// Measures reads and writes against a running `memserver --rdma`.
#[derive(Parser)]
struct Arguments {
    /// The server, as rdma://HOST:PORT
    #[arg(long, value_name = "URL")]
    server: String,
    /// The server's key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// How many batches of each kind to move
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    batches: u32,
}

struct Pattern {
    name: &'static str,
    lane: LaneKind,
    op: Op,
    runs: u32,
    run_pages: u32,
}

const PATTERNS: [Pattern; 4] = [
    Pattern { name: "Read 1 page", lane: LaneKind::Demand, op: Op::Read, runs: 1, run_pages: 1 },
    Pattern {
        name: "Read 32 scattered pages",
        lane: LaneKind::Demand,
        op: Op::Read,
        runs: 32,
        run_pages: 1,
    },
    Pattern {
        name: "Read a run of 256",
        lane: LaneKind::Bulk,
        op: Op::Read,
        runs: 1,
        run_pages: 256,
    },
    Pattern {
        name: "Write a run of 256",
        lane: LaneKind::Bulk,
        op: Op::Write,
        runs: 1,
        run_pages: 256,
    },
];

/// Submits the runs of one batch together, and polls without sleeping as a hinted miss does.
fn move_batch(client: &mut Client, pattern: &Pattern, buffers: &[Pages]) -> Result<()> {
    for (run, buffer) in (0..).zip(buffers) {
        let first = slot(0, run * (SLAB_SLOTS / pattern.runs));
        // SAFETY: we wait below until the request has completed, or the lane has failed for good.
        unsafe { client.0.submit(buffer.request(0, pattern.op, first)) };
    }
    let mut done = Vec::new();
    while done.len() < buffers.len() {
        client.0.poll(&mut done)?;
    }
    done.into_iter().try_for_each(|completion| completion.result)
}

fn measure(arguments: Arguments) -> Result<Table> {
    let Arguments { server, key_file, batches } = arguments;
    let options = Options { servers: vec![server], key_file, ..Options::default() };
    let Connection { store, lane } = farmem_store::connect(&options.with_environment()?)?;
    let (mut bulk, mut demand) = (Client(lane), Client(store.open_lane(LaneKind::Demand)?));
    bulk.add_slab(0, 1)?;
    let mut table =
        Table::new(["Batch; per page", "Work requests", "Doorbells", "Completions", "µs"]);
    for pattern in &PATTERNS {
        let client = if pattern.lane == LaneKind::Bulk { &mut bulk } else { &mut demand };
        let buffers: Vec<_> = (0..pattern.runs).map(|_| Pages::new(pattern.run_pages)).collect();
        move_batch(client, pattern, &buffers)?;
        Traffic::take();
        let start = Instant::now();
        (0..batches).try_for_each(|_| move_batch(client, pattern, &buffers))?;
        let time = start.elapsed().as_secs_f64();
        let Traffic { pages, work_requests, doorbells, signalled } = Traffic::take();
        assert!(pages > 0, "--server must start with rdma://");
        let totals = [work_requests as f64, doorbells as f64, signalled as f64, time * 1e6];
        let cells = totals.map(|total| format!("{:.4}", total / pages as f64));
        table.row([pattern.name.to_owned()].into_iter().chain(cells));
    }
    Ok(table)
}

fn main() -> ExitCode {
    match measure(Arguments::parse()) {
        Ok(table) => println!("{table}"),
        Err(error) => {
            eprintln!("rdma: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
