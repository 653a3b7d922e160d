//! What the layers of the store cost: on the scan workload, and for single requests.

use clap::Parser;
use farmem_bench::{Table, interleaved, median, ratio, seconds};
use farmem_store::conformance::{Client, Pages, slot};
use farmem_store::{Connection, LaneKind, Op, Options, SlabId};
use farmem_tests::{Compile, Memserver, Run, TempDir, repository};

const SLABS: u32 = 16;
const RUN_PAGES: u32 = 64;

#[derive(Parser)]
enum Command {
    /// Scan memory with a quarter of it local.
    Scan {
        #[arg(long, default_value_t = 512)]
        mib: u32,
        #[arg(long, default_value_t = 5)]
        runs: usize,
    },
    /// Time one lane's requests, and the preparation of a fork.
    Lanes {
        #[arg(long, default_value_t = 5)]
        runs: usize,
        /// Another store to measure, such as a Redis.
        #[arg(long)]
        server: Vec<String>,
    },
}

fn main() {
    let servers = [(); 2].map(|()| Memserver::start("4G"));
    let tcp = |replicas: u32, verify, encrypt| Options {
        servers: servers.iter().take(replicas as usize).map(Memserver::url).collect(),
        replicas,
        verify,
        encrypt: Some(encrypt),
        ..Options::default()
    };
    let mut cases = vec![
        ("TCP, unverified".to_owned(), tcp(1, false, false)),
        ("TCP, verified".into(), tcp(1, true, false)),
        ("TCP, encrypted".into(), tcp(1, true, true)),
        ("TCP, verified, two replicas".into(), tcp(2, true, false)),
    ];
    match Command::parse() {
        Command::Scan { mib, runs } => scan(&cases, mib, runs),
        Command::Lanes { runs, server } => {
            let directory = TempDir::new_in(farmem_tests::bin_dir()).unwrap();
            let at = |url| Options { servers: vec![url], ..Options::default() };
            cases.push(("Embedded".into(), Options::default()));
            cases.push(("File".into(), at(format!("file://{}", directory.path().display()))));
            cases.extend(server.into_iter().map(|url| (url.clone(), at(url))));
            lanes(&cases, runs);
        }
    }
}

fn scan(cases: &[(String, Options)], mib: u32, runs: usize) {
    let program = Compile::new(repository().join("bench/programs/pages.c")).flags(["-O3"]).build();
    let program = Run::new(program).args(["scan", &mib.to_string(), "1", "--no-hints"]);
    let native = program.output();
    let samples = interleaved(runs, cases, |(_, options)| {
        let run = options.servers.iter().fold(program.clone(), Run::server);
        let run =
            run.local(format!("{}M", mib / 4)).flags(["--replicas", &options.replicas.to_string()]);
        let run = run.env("FARMEM_VERIFY", options.verify.to_string());
        let outcome =
            run.env("FARMEM_ENCRYPT", (options.encrypt == Some(true)).to_string()).output();
        outcome.assert_paged().assert_same_as(&native).elapsed.as_secs_f64()
    });
    let mut table = Table::new(["Store", "Seconds", "Range", "Against unverified"]);
    for ((name, _), times) in cases.iter().zip(&samples) {
        let [least, most] =
            [f64::min, f64::max].map(|pick| times.iter().copied().fold(times[0], pick));
        let [time, base] = [times, &samples[0]].map(|it| median(it.iter().copied()));
        table.row([
            name.clone(),
            format!("{time:.2}"),
            format!("{least:.2}-{most:.2}"),
            ratio(time, base),
        ]);
    }
    println!("{table}");
}

fn lanes(cases: &[(String, Options)], runs: usize) {
    let mut table = Table::new([
        "Store",
        "First write, us a page",
        "Read, us a page",
        "One page, us",
        "Fork with 1 GiB, ms",
    ]);
    for ((name, _), samples) in cases.iter().zip(interleaved(runs, cases, |(_, it)| measure(it))) {
        let cell = |column: usize| format!("{:.2}", median(samples.iter().map(|it| it[column])));
        table.row([name.clone()].into_iter().chain((0..4).map(cell)));
    }
    println!("{table}");
}

fn measure(options: &Options) -> [f64; 4] {
    let Connection { store, lane } = farmem_store::connect(options).unwrap();
    let (mut bulk, mut demand) = (Client(lane), Client(store.open_lane(LaneKind::Demand).unwrap()));
    let buffers: Vec<_> =
        (0..1024 / RUN_PAGES).map(|_| Pages::of(slot(0, 0), RUN_PAGES, 1)).collect();
    let [write, read] = [Op::Write, Op::Read].map(|op| {
        let stream = |slab| {
            if op == Op::Write {
                bulk.0.allocate(SlabId(slab)).unwrap();
            }
            spin(
                &mut bulk,
                op,
                (0..).step_by(RUN_PAGES as usize).map(|at| slot(slab, at)).zip(&buffers),
            );
        };
        seconds(|| (0..SLABS).for_each(stream)) * 1e6 / f64::from(SLABS * 1024)
    });
    let page = Pages::new(1);
    let one = median((0..1000).map(|turn| {
        let first = slot(turn % SLABS, turn * 389 % 1024);
        seconds(|| spin(&mut demand, Op::Read, [(first, &page)].into_iter())) * 1e6
    }));
    (SLABS..256).for_each(|slab| bulk.0.allocate(SlabId(slab)).unwrap());
    let mut heir = None;
    let fork = seconds(|| heir = Some(store.prepare_fork().unwrap())) * 1e3;
    // A server keeps the slabs of a session that no child has claimed.
    if !options.servers.is_empty() {
        drop(heir.unwrap().inherit().unwrap());
    }
    [write, read, one, fork]
}

/// Submits all, and polls without sleeping until all have completed.
fn spin<'a>(
    client: &mut Client,
    op: Op,
    runs: impl Iterator<Item = (farmem_store::Slot, &'a Pages)>,
) {
    // SAFETY: the buffers are borrowed until every request has completed.
    let submitted =
        runs.map(|(first, pages)| unsafe { client.0.submit(pages.request(0, op, first)) });
    let (count, mut done) = (submitted.count(), Vec::new());
    while done.len() < count {
        client.0.poll(&mut done).unwrap();
    }
    done.into_iter().for_each(|completion| completion.result.unwrap());
}
