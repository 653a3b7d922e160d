//! What hints, green threads and reclaim policies gain and cost.

mod floor;

use clap::{Parser, ValueEnum};
use farmem_bench::{Figures, Table, geometric_mean, interleaved, medians, memcached, ratio};
use farmem_settings::Policy;
use farmem_tests::{Compile, Counter, Memserver, Run, binary, c_program, free_port};

#[derive(Parser)]
#[command(about)]
struct Options {
    /// The parts to run; all by default
    parts: Vec<Part>,
    /// Runs of each case; tables give the median
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The memory of each example
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u32).range(40..=65536))]
    mib: u32,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// The cost of hints when all memory is local
    Local,
    /// The examples with and without hints, and the share of faults that hints catch
    Examples,
    /// One thread's misses, hinted and not, beside the kernel's floor
    Misses,
    /// Green threads against blocking hints, over TCP
    Green,
    /// Priority reclaim against fifo
    Priority,
    /// Every policy, on hinted and unhinted programs
    Policies,
}

/// The example that a client has to drive.
const SERVER: &str = "memcached";

/// Each example, and the percentage of its memory that is local in Eden's headline result for it.
const EXAMPLES: [(&str, u32); 4] = [(SERVER, 10), ("dataframe", 22), ("web", 40), ("sort", 10)];

fn main() {
    let options = Options::parse();
    let parts = if options.parts.is_empty() { Part::value_variants() } else { &options.parts };
    for part in parts {
        let table = match part {
            Part::Local => options.local(),
            Part::Examples => options.examples(),
            Part::Misses => options.misses(),
            Part::Green => options.green(),
            Part::Priority => options.priority(),
            Part::Policies => options.policies(),
        };
        let about = part.to_possible_value().expect("no part is hidden");
        println!("{}\n\n{table}", about.get_help().expect("every part is described"));
    }
}

/// A library that makes the pager start in a program whose memory fits its budget.
fn pager_starter() -> std::path::PathBuf {
    Compile::new("start_pager.c").flags(["-shared", "-fPIC"]).build()
}

fn without_hints(run: &Run) -> Run {
    run.clone().arg("--no-hints")
}

fn milliseconds(report: &Figures) -> String {
    format!("{:.0}", report["seconds"] * 1e3)
}

impl Options {
    /// Runs the cases of an example in turns, and gives the median of each figure of each.
    fn compare<const CASES: usize>(&self, name: &str, cases: [Run; CASES]) -> [Figures; CASES] {
        let measure = |run: &Run| if name == SERVER { self.drive(run) } else { Figures::of(run) };
        let samples = interleaved(self.runs.into(), &cases, measure);
        std::array::from_fn(|case| Figures::median(&samples[case]))
    }

    /// The time is that of the reads. The counts include the loading and the warm-up.
    fn drive(&self, server: &Run) -> Figures {
        let (port, mib) = (free_port(), u64::from(self.mib));
        let (keys, requests) = ((mib << 20) / memcached::BYTES_A_KEY, mib * 1000);
        let server = server.clone().arg(format!("--listen=127.0.0.1:{port}"));
        let (mut figures, server) = memcached::drive(&server, port, keys, requests);
        figures.insert("seconds", requests as f64 / figures["reads_per_second"]);
        let stats = server.stats();
        for counter in [Counter::FaultsHinted, Counter::FaultsUnhinted, Counter::PagesFetched] {
            figures.insert(counter.name(), stats[counter] as f64);
        }
        figures
    }

    /// An example with `percent` of its memory local.
    fn example(&self, name: &str, percent: u32) -> Run {
        let size = if name == SERVER {
            format!("--memory={}M", 2 * self.mib)
        } else {
            format!("--size={}M", self.mib)
        };
        let run = Run::new(binary(&format!("example-{name}"))).arg(size);
        let run = run.local(format!("{}K", u64::from(self.mib) * 1024 * u64::from(percent) / 100));
        match name {
            "web" => run.arg(format!("--requests={}", self.mib * 100)),
            _ => run,
        }
    }

    fn local(&self) -> Table {
        let mut table = Table::new(["Example", "No hints ms", "Hints ms", "Ratio"]);
        for (name, _) in EXAMPLES {
            // Without a running pager every hint would stop at an empty directory entry.
            let run = self.example(name, 200).env("LD_PRELOAD", pager_starter());
            let [plain, hinted] = self.compare(name, [without_hints(&run), run]);
            assert_eq!(hinted["pages_fetched"], 0.0, "{name} was not all local");
            let cost = ratio(hinted["seconds"], plain["seconds"]);
            table.row([name.into(), milliseconds(&plain), milliseconds(&hinted), cost]);
        }
        table
    }

    fn examples(&self) -> Table {
        let mut table = Table::new([
            "Example",
            "Local",
            "All local ms",
            "No hints ms",
            "Hints ms",
            "Against all local",
            "Faults caught",
        ]);
        for (name, percent) in EXAMPLES {
            let (run, all_local) = (self.example(name, percent), self.example(name, 1000));
            let cases = [without_hints(&all_local), without_hints(&run), run];
            let [local, plain, hinted] = self.compare(name, cases);
            let faults = hinted["faults_hinted"] + hinted["faults_unhinted"];
            let mut row = vec![name.into(), format!("{percent}%")];
            row.extend([&local, &plain, &hinted].map(milliseconds));
            row.push(ratio(hinted["seconds"], local["seconds"]));
            row.push(format!("{:.2}%", 100.0 * hinted["faults_hinted"] / faults));
            table.row(row);
        }
        table
    }

    fn misses(&self) -> Table {
        let mut table =
            Table::new(["Access", "No hints µs", "Hints µs", "Gain", "Floor µs", "Against floor"]);
        for pattern in floor::PATTERNS {
            let run = Run::new(c_program("hint_time")).args(pattern.name.split(' ')).local("8M");
            let cases = [Some(run.clone()), Some(run.arg("hinted")), None];
            let per_page = |report: Figures| report["seconds"] / report["pages"];
            let page_s = medians(self.runs.into(), &cases, |case| match case {
                Some(run) => per_page(Figures::of(run)),
                None => floor::page_s(&pattern),
            });
            let us = |case: usize| format!("{:.2}", page_s[case] * 1e6);
            let (gain, overhead) = (ratio(page_s[0], page_s[1]), ratio(page_s[1], page_s[2]));
            table.row([pattern.name.into(), us(0), us(1), gain, us(2), overhead]);
        }
        table
    }

    fn green(&self) -> Table {
        let server = Memserver::start(&format!("{}M", 4 * self.mib));
        let run = self.example(SERVER, 10).server(server.url());
        let reports = self.compare(SERVER, [run.clone().arg("--blocking-hints"), run]);
        let mut table = Table::new(["memcached, 10% local", "ms", "Pages fetched", "Gain"]);
        let names = ["Blocking hints", "Green threads"];
        for (name, report) in names.into_iter().zip(&reports) {
            let gain = ratio(reports[0]["seconds"], report["seconds"]);
            table.row([
                name.into(),
                milliseconds(report),
                report["pages_fetched"].to_string(),
                gain,
            ]);
        }
        table
    }

    fn priority(&self) -> Table {
        let cases =
            Policy::ALL.map(|policy| self.example("web", 40).flags(["--policy", policy.name()]));
        let reports = self.compare("web", cases);
        let mut table = Table::new(["Web, 40% local", "ms", "Pages fetched", "Against fifo"]);
        for (policy, report) in Policy::ALL.into_iter().zip(&reports) {
            let fetched = report["pages_fetched"];
            let share = ratio(fetched, reports[0]["pages_fetched"]);
            table.row([policy.to_string(), milliseconds(report), fetched.to_string(), share]);
        }
        table
    }

    /// Each cell is the time and the pages fetched, against fifo.
    fn policies(&self) -> Table {
        let mut table =
            Table::new(["Time, fetches"].into_iter().chain(Policy::ALL.map(Policy::name)));
        let mut rows = Vec::new();
        for (name, percent) in EXAMPLES {
            let hinted = self.example(name, percent.max(25));
            for (suffix, run) in [(", no hints", without_hints(&hinted)), ("", hinted)] {
                let cases =
                    Policy::ALL.map(|policy| run.clone().flags(["--policy", policy.name()]));
                let reports = self.compare(name, cases);
                let share = |report: &Figures, key| report[key] / reports[0][key];
                let shares = |report| [share(report, "seconds"), share(report, "pages_fetched")];
                rows.push((format!("{name}{suffix}"), reports.each_ref().map(shares)));
            }
        }
        let mean = |policy: usize, figure: usize| {
            geometric_mean(rows.iter().map(|(_, cells)| cells[policy][figure]))
        };
        let means = std::array::from_fn(|policy| [mean(policy, 0), mean(policy, 1)]);
        for (name, cells) in rows.into_iter().chain([("Geometric mean".into(), means)]) {
            let cells = cells.map(|[time, fetches]| format!("{time:.2}, {fetches:.2}"));
            table.row([name].into_iter().chain(cells));
        }
        table
    }
}
