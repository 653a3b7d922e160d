//! GETs on `resp-cache`.

use crate::load::{Sample, Shape, drive, zipf};
use crate::servers::{Server, Servers};
use farmem_bench::Table;
use farmem_tests::{Run, binary};
use std::io::Write;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Load {
    /// redis-benchmark -P 64
    Uniform,
    /// redis-benchmark -P 64 -c 1
    OneClient,
    /// redis-benchmark -P 1
    Unpipelined,
    /// redis-benchmark -P 1 -c 1
    Serial,
    /// Zipf's law, 64 to a pipeline
    Zipf,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The loads to run
    #[arg(default_values = ["uniform", "one-client", "unpipelined", "serial", "zipf"])]
    loads: Vec<Load>,
    /// The percentage of the data that is cached. Several make one table for each load
    #[arg(long, value_delimiter = ',', default_value = "5")]
    cached: Vec<usize>,
    #[arg(long, default_value_t = 200_000)]
    keys: usize,
    #[arg(long, default_value_t = 256)]
    value_bytes: usize,
    /// Requests in each pipelined run; the others have fewer
    #[arg(long, default_value_t = 128_000)]
    requests: usize,
    #[arg(long, default_value_t = 3)]
    runs: usize,
}

/// The key as redis-benchmark spells it.
fn push_key(into: &mut Vec<u8>, key: usize) {
    write!(into, "$16\r\nkey:{key:012}\r\n").expect("a vector takes everything");
}

fn push_value(into: &mut Vec<u8>, key: usize, bytes: usize) {
    write!(into, "${bytes}\r\n").expect("a vector takes everything");
    let start = into.len();
    into.extend_from_slice(&key.to_le_bytes());
    into.resize(start + bytes, b'v');
    into.extend_from_slice(b"\r\n");
}

fn redis_benchmark(server: &Server, keys: usize, shape: Shape) -> Sample {
    let (host, port) = server.address.split_once(':').expect("HOST:PORT");
    let Shape { connections, pipeline, requests } = shape;
    let flags =
        format!("-h {host} -p {port} -r {keys} -c {connections} -P {pipeline} -n {requests}");
    let run = Run::new("redis-benchmark").args(["--csv", "-t", "get"]).args(flags.split(' '));
    let report = run.output().assert_success().text();
    // The test's name, then requests a second, and the mean, least, p50, p95 and p99 latency.
    let row = report.lines().nth(1).expect("a row of results").split(',').skip(1);
    let row: Vec<f64> = row.map(|cell| cell.trim_matches('"').parse().expect("a number")).collect();
    Sample { per_second: row[0], p50_ms: row[3], p99_ms: row[5] }
}

impl Arguments {
    fn start(&self, cached_percent: usize) -> Servers {
        let Self { keys, value_bytes, .. } = *self;
        let program = Run::new(binary("resp-cache"));
        let servers = Servers::start(&program, keys * value_bytes, cached_percent);
        for server in &servers.all {
            let mut next_keys = (0..keys).cycle();
            drive(&server.address, Shape::filling(keys), |request, reply| {
                let key = next_keys.next().expect("there are keys");
                request.extend_from_slice(b"*3\r\n$3\r\nSET\r\n");
                push_key(request, key);
                push_value(request, key, value_bytes);
                reply.extend_from_slice(b"+OK\r\n");
            });
            // Values that were set are written back when they leave. That is not what is measured.
            redis_benchmark(
                server,
                keys,
                Shape { connections: 4, pipeline: 64, requests: keys / 4 },
            );
        }
        servers
    }

    /// The load's title, and a function that measures it.
    fn load(&self, load: Load) -> (String, impl FnMut(&Server) -> Sample) {
        let Self { keys, value_bytes, requests, runs, .. } = *self;
        let (law, connections, pipeline, requests) = match load {
            Load::Uniform => ("Uniform", 50, 64, requests),
            Load::Zipf => ("Zipf", 50, 64, requests),
            Load::OneClient => ("Uniform", 1, 64, requests / 2),
            Load::Unpipelined => ("Uniform", 50, 1, requests / 4),
            Load::Serial => ("Uniform", 1, 1, requests / 32),
        };
        let shape = Shape { connections, pipeline, requests };
        let count = requests * runs * (Servers::names().count() + 1);
        let mut draws = matches!(load, Load::Zipf).then(|| zipf(keys, count).into_iter().cycle());
        let measure = move |server: &Server| {
            let Some(draws) = &mut draws else { return redis_benchmark(server, keys, shape) };
            drive(&server.address, shape, |request, reply| {
                let key = draws.next().expect("there are draws");
                request.extend_from_slice(b"*2\r\n$3\r\nGET\r\n");
                push_key(request, key);
                push_value(reply, key, value_bytes);
            })
        };
        (format!("{law}, {connections} clients, pipelines of {pipeline}"), measure)
    }
}

pub fn run(arguments: &Arguments) {
    let loads = arguments.loads.iter().map(|&load| arguments.load(load));
    if let [percent] = arguments.cached[..] {
        let servers = arguments.start(percent);
        return loads.for_each(|(title, measure)| servers.compare(&title, arguments.runs, measure));
    }
    let table = Table::new(["Cached"].into_iter().chain(Servers::names()));
    let mut sweeps: Vec<_> = loads.map(|load| (load, table.clone())).collect();
    for &percent in &arguments.cached {
        let servers = arguments.start(percent);
        for ((_, measure), table) in &mut sweeps {
            table.row(
                [format!("{percent}%")].into_iter().chain(servers.shares(arguments.runs, measure)),
            );
        }
    }
    sweeps.iter().for_each(|((title, _), table)| println!("{title}, against all local\n\n{table}"));
}
