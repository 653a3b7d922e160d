//! The ways to keep part of a program's memory elsewhere, and one checked measurement of each.

use crate::programs::{Program, source};
use crate::{Options, swap};
use farmem_bench::{interleaved, median, relay};
use farmem_tests::{Cgroup, Compile, Counter, Memserver, Run, free_port};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::Duration;

/// What a cgroup has beyond the budget, for code, stacks and the kernel's own memory.
const SLACK_MIB: u64 = 24;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum System {
    /// The embedded store
    Farmem,
    /// A memserver over loopback
    FarmemTcp,
    /// The same behind a relay that adds --delay-us, encrypted
    FarmemNet,
    /// file:// on the disk, in a cgroup
    FarmemFile,
    /// `farmem run` with no flags, in a cgroup
    FarmemAuto,
    /// The kernel paging the heap to a file on the same disk, in a cgroup
    KernelFile,
    /// The same with no read-ahead
    KernelFileRandom,
    /// This machine's swap, in a cgroup
    Swap,
}

/// What a run needs beside itself, for as long as it lasts.
#[derive(Default)]
pub struct Support {
    /// With the port of its metrics.
    server: Option<(Memserver, u16)>,
    _cgroup: Option<Cgroup>,
}

fn disk() -> PathBuf {
    farmem_store::default_spill_directory().expect("a directory on a disk")
}

impl System {
    pub const KERNEL_FILES: [Self; 2] = [Self::KernelFile, Self::KernelFileRandom];

    pub fn is_farmem(self) -> bool {
        self != Self::Swap && !Self::KERNEL_FILES.contains(&self)
    }

    fn needs_cgroup(self) -> bool {
        !matches!(self, Self::Farmem | Self::FarmemTcp | Self::FarmemNet)
    }

    /// Why it cannot be measured here, if it cannot.
    pub fn obstacle(self) -> Option<&'static str> {
        // SAFETY: the call has no requirements.
        let is_root = unsafe { libc::geteuid() } == 0;
        match self {
            Self::Swap if !swap::is_on() => Some("this machine has no swap"),
            _ if self.needs_cgroup() && !is_root => Some("making a memory cgroup takes root"),
            _ => None,
        }
    }

    /// `run` on this system.
    pub fn host(self, run: &Run, local_bytes: u64, options: &Options) -> (Run, Support) {
        let farmem = run.clone().flags(options.compress.iter().flat_map(|it| ["--compress", it]));
        let budgeted = farmem.clone().local(local_bytes.to_string());
        let server = matches!(self, Self::FarmemTcp | Self::FarmemNet).then(|| {
            let port = free_port();
            let flags = ["--capacity", "16G", "--metrics", &format!("127.0.0.1:{port}")];
            (Memserver::start_at("127.0.0.1:0", flags), port)
        });
        let run = match (self, &server) {
            (Self::FarmemNet, Some((server, _))) => {
                let url = relay::start(server.address(), Duration::from_micros(options.delay_us));
                budgeted.server(url).env("FARMEM_ENCRYPT", "on")
            }
            (_, Some((server, _))) => budgeted.server(server.url()),
            (Self::FarmemFile, _) => budgeted.server(format!("file://{}", disk().display())),
            (Self::FarmemAuto, _) => farmem.job(),
            (Self::KernelFile, _) => on_file_heap(run),
            (Self::KernelFileRandom, _) => on_file_heap(run).env("FILE_HEAP_RANDOM", "1"),
            (Self::Swap, _) => run.clone(),
            _ => budgeted,
        };
        let slack_mib = if self == Self::Swap { 0 } else { SLACK_MIB };
        let cgroup = self.needs_cgroup().then(|| Cgroup::new((local_bytes >> 20) + slack_mib));
        cgroup.iter().filter(|_| self == Self::Swap).for_each(swap::allow);
        let run = cgroup.iter().fold(run, |run, cgroup| cgroup.holds(run));
        (run, Support { server, _cgroup: cgroup })
    }
}

fn on_file_heap(run: &Run) -> Run {
    let library = Compile::new(source("file_heap.c")).flags(["-O2", "-shared", "-fPIC"]).build();
    let preload = format!("LD_PRELOAD={} libjemalloc.so.2", library.display());
    run.clone().env("FILE_HEAP_DIRECTORY", disk()).wrapped_in(["env", &preload])
}

/// A variant of a program's command, on a system with a budget.
pub struct Case {
    pub system: System,
    pub local_bytes: u64,
    pub run: Run,
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    /// Of the program, its pager and its server. The kernel's own threads are left out.
    pub cpu_seconds: f64,
    pub pages_fetched: f64,
    /// To the server, or else to all of this machine's disks.
    pub written_bytes: f64,
}

/// The value of a line `name value`.
fn counter(text: &str, name: &str) -> u64 {
    text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap_or(0)
}

fn bytes_written_to_server(metrics_port: u16) -> std::io::Result<u64> {
    let (mut server, mut text) =
        (std::net::TcpStream::connect(("127.0.0.1", metrics_port))?, String::new());
    server.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    server.read_to_string(&mut text)?;
    Ok(counter(&text, "memserver_written_bytes_total "))
}

/// Runs one case, or the native program, whose answer must be `expected`.
fn measure_once(
    program: &Program,
    case: Option<&Case>,
    expected: &[u8],
    options: &Options,
) -> Cost {
    let (run, support) = match case {
        Some(case) => case.system.host(&case.run, case.local_bytes, options),
        None => (program.command(false), Support::default()),
    };
    let vmstat = || std::fs::read_to_string("/proc/vmstat").unwrap_or_default();
    let (before, finished, after) = (vmstat(), program.finish(&run), vmstat());
    let growth = |name| counter(&after, name) - counter(&before, name);
    let outcome = &finished.outcome;
    assert!(finished.answer == expected, "the answer differs from the native one: {outcome}");
    let pages_fetched = match case.map(|case| case.system) {
        None => 0,
        Some(System::Swap) => growth("pswpin "),
        Some(System::KernelFile | System::KernelFileRandom) => growth("pgpgin ") / 4,
        Some(_) => outcome.stat(Counter::PagesFetched),
    };
    let (mut cpu_time, mut written_bytes) = (outcome.cpu_time, growth("pgpgout ") << 10);
    if let Some((server, port)) = support.server {
        written_bytes = bytes_written_to_server(port).expect("the server's metrics");
        server.process.signal(libc::SIGKILL);
        cpu_time += server.process.wait().cpu_time;
    }
    Cost {
        seconds: outcome.elapsed.as_secs_f64(),
        cpu_seconds: cpu_time.as_secs_f64(),
        pages_fetched: pages_fetched as f64,
        written_bytes: written_bytes as f64,
    }
}

/// The median cost of the native program, and of each case. Every answer must be the native one.
pub fn measure(program: &Program, cases: &[Case], options: &Options) -> (Cost, Vec<Cost>) {
    // This first run also warms the page cache.
    let expected = program.finish(&program.command(false)).answer;
    let all: Vec<_> = [None].into_iter().chain(cases.iter().map(Some)).collect();
    let once = |&case: &Option<&Case>| measure_once(program, case, &expected, options);
    let samples = interleaved(options.runs.into(), &all, once);
    let mut costs = samples.iter().map(|costs| Cost {
        seconds: median(costs.iter().map(|cost| cost.seconds)),
        cpu_seconds: median(costs.iter().map(|cost| cost.cpu_seconds)),
        pages_fetched: median(costs.iter().map(|cost| cost.pages_fetched)),
        written_bytes: median(costs.iter().map(|cost| cost.written_bytes)),
    });
    (costs.next().expect("the native case"), costs.collect())
}

/// The unhinted program with a quarter of its memory local, on each of `systems`.
pub fn at_a_quarter(program: &Program, systems: &[System]) -> Vec<Case> {
    let (local_bytes, run) = (program.budget_bytes(25), program.command(false));
    systems.iter().map(|&system| Case { system, local_bytes, run: run.clone() }).collect()
}
