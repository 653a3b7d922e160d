//! The programs that are compared, at any scale.

use clap::ValueEnum;
use farmem_bench::memcached;
use farmem_settings::MIN_LOCAL_BYTES;
use farmem_tests::{Compile, Outcome, Run, TempDir, binary, free_port, repository, wait_for_port};
use std::fmt::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Swap under a tight limit can be very slow.
const LIMIT_S: u64 = 1800;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Name {
    Scan,
    Random,
    Sort,
    Numpy,
    Dict,
    Sqlite,
    Redis,
    #[value(alias = "kv-cache")]
    Memcached,
    Dataframe,
    Web,
    SampleSort,
}

impl Name {
    pub const UNMODIFIED: [Self; 7] =
        [Self::Scan, Self::Random, Self::Sort, Self::Numpy, Self::Dict, Self::Sqlite, Self::Redis];

    /// The memory that it uses natively at the usual scale.
    fn footprint_mib(self) -> u64 {
        match self {
            Self::Scan | Self::Random => 512,
            Self::Numpy => 304,
            Self::Dict => 384,
            Self::Sqlite => 272,
            Self::Redis => 320,
            Self::Sort | Self::Memcached | Self::Dataframe | Self::Web | Self::SampleSort => 256,
        }
    }

    /// The hinted example that it is, if any. These check their own results.
    fn example(self) -> Option<&'static str> {
        match self {
            Self::Memcached => Some("example-memcached"),
            Self::Dataframe => Some("example-dataframe"),
            Self::Web => Some("example-web"),
            Self::SampleSort => Some("example-sort"),
            _ => None,
        }
    }

    pub fn has_hints(self) -> bool {
        matches!(self, Self::Scan | Self::Random) || self.example().is_some()
    }

    /// Whether its order of pages is the same in every run, so that a tape can foretell it.
    pub fn is_oblivious(self) -> bool {
        matches!(self, Self::Scan | Self::Random | Self::Numpy | Self::Dataframe)
    }
}

/// A program with its input.
pub struct Program {
    pub name: Name,
    /// For `scan` and `random`.
    pub threads: u8,
    pub files: TempDir,
    scale: u64,
    port: u16,
}

/// What a run gave.
pub struct Finished {
    pub outcome: Outcome,
    /// What must be the same on every system.
    pub answer: Vec<u8>,
}

pub fn source(name: &str) -> PathBuf {
    repository().join("bench/programs").join(name)
}

pub fn compiled(name: &str) -> PathBuf {
    Compile::new(source(name)).flags(["-O3"]).build()
}

/// Scrambles a number, to make input.
fn scramble(number: u64) -> u64 {
    let product = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (product ^ product >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(32)
}

impl Program {
    pub fn new(name: Name, scale: u64) -> Self {
        let files = farmem_tests::tempdir().expect("a temporary directory");
        let program = Self { name, threads: 1, files, scale, port: free_port() };
        if name == Name::Sort {
            let mut text = String::new();
            for word in 0..program.scaled(300_000) * 50 {
                _ = write!(
                    text,
                    "{:016x}{}",
                    scramble(word),
                    if word % 50 == 49 { "\n" } else { "" }
                );
            }
            std::fs::write(program.files.path().join("lines"), text).expect("room for the input");
        }
        program
    }

    fn scaled(&self, usual: u64) -> u64 {
        usual * self.scale / 100
    }

    /// This percentage of its memory.
    pub fn budget_bytes(&self, percent: u8) -> u64 {
        let footprint = self.scaled(self.name.footprint_mib() << 20);
        (footprint * u64::from(percent) / 100).max(MIN_LOCAL_BYTES)
    }

    /// The native command.
    pub fn command(&self, hinted: bool) -> Run {
        let count = |usual| self.scaled(usual).to_string();
        let mib = count(self.name.footprint_mib());
        let python = |script| Run::new("python3").arg(source(script));
        let example = || {
            let program = binary(self.name.example().expect("an example"));
            Run::new(program).arg(format!("--size={mib}M"))
        };
        let run = match self.name {
            Name::Scan | Name::Random => Run::new(compiled("pages.c")).args([
                crate::name_of(&self.name),
                mib.clone(),
                self.threads.to_string(),
            ]),
            Name::Sort => Run::new("sort").args(["-S", "10G", "--parallel=1", "lines"]),
            Name::Numpy => python("matrices.py").arg(count(9_000_000)),
            Name::Dict => python("dictionary.py").arg(count(1_500_000)),
            Name::Sqlite => Run::new("sqlite3").stdin(
                include_str!("../../../programs/table.sql").replace("ROWS", &count(1_200_000)),
            ),
            Name::Redis => Run::new("redis-server")
                .args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--save", ""])
                .args(["--enable-debug-command", "yes"]),
            Name::Memcached => Run::new(binary("example-memcached"))
                .arg(format!("--listen=127.0.0.1:{}", self.port))
                .arg(format!("--memory={}M", 64 + 2 * self.scaled(self.name.footprint_mib()))),
            Name::Web => example().args(["--requests", &count(25_000)]),
            Name::Dataframe | Name::SampleSort => example(),
        };
        let run = run.args((self.name.has_hints() && !hinted).then_some("--no-hints"));
        let run =
            run.env("LC_ALL", "C").env("OPENBLAS_NUM_THREADS", "1").env("PYTHONHASHSEED", "0");
        run.dir(&self.files).limit_s(LIMIT_S)
    }

    /// Runs a variant of [`Self::command`] to its end.
    pub fn finish(&self, run: &Run) -> Finished {
        if self.name == Name::Redis {
            return self.drive_redis(run);
        }
        if self.name == Name::Memcached {
            return self.drive_memcached(run);
        }
        let mut outcome = run.output();
        outcome.assert_success();
        let output = std::mem::take(&mut outcome.stdout);
        Finished {
            outcome,
            answer: if self.name.example().is_some() { Vec::new() } else { output },
        }
    }

    /// Times the filling of the server and its reads, which the client checks.
    fn drive_memcached(&self, run: &Run) -> Finished {
        let (keys, requests) =
            (self.budget_bytes(100) / memcached::BYTES_A_KEY, self.scaled(400_000));
        let (client, server) = memcached::drive(run, self.port, keys, requests);
        server.signal(libc::SIGTERM);
        let mut outcome = server.wait();
        let reading = requests as f64 / client["reads_per_second"];
        outcome.elapsed = Duration::from_secs_f64(client["load_seconds"] + reading);
        Finished { outcome, answer: Vec::new() }
    }

    /// Times the filling of the server and random reads of it, without its start and end.
    fn drive_redis(&self, run: &Run) -> Finished {
        let keys = self.scaled(300_000);
        let mut commands = format!("DEBUG POPULATE {keys} key 1000\n");
        for read in 0..self.scaled(2000) * 50 {
            let (start, end) = (read % 50 == 0, read % 50 == 49);
            let (start, end) = (if start { "MGET" } else { "" }, if end { "\n" } else { "" });
            _ = write!(commands, "{start} key:{}{end}", scramble(read) % keys);
        }
        let client = Run::new("redis-cli").args(["-p", &self.port.to_string()]).limit_s(LIMIT_S);
        let server = run.spawn();
        wait_for_port(self.port);
        let started = Instant::now();
        let answer = client.clone().stdin(commands).output().assert_success().stdout.clone();
        let elapsed = started.elapsed();
        client.args(["shutdown", "nosave"]).output();
        let mut outcome = server.wait();
        outcome.assert_success();
        outcome.elapsed = elapsed;
        Finished { outcome, answer }
    }
}
