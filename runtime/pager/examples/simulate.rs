//! Runs the pager on a fake machine, to judge its policies and how its costs grow.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/simulator/mod.rs"]
mod simulator;

use farmem_pages::{PAGE_BYTES, fit};
use farmem_settings::{Error, Policy, parse_budget, size};
use simulator::replay::{Cost, Recording};
use simulator::scale;
use std::process::ExitCode;

const USAGE: &str = "usage: simulate replay TRACE [BUDGET]...
       simulate scale BUDGET HEAP...";
/// Without budgets, a trace is replayed in these shares of the pages that it touches.
const BUDGET_PERCENTS: [usize; 3] = [25, 50, 75];
const TIMED_ACCESSES: usize = 400_000;

fn pages_of(sizes: &[String]) -> Result<Vec<usize>, Error> {
    sizes.iter().map(|text| Ok(fit::<usize, _>(parse_budget(text)?) / PAGE_BYTES)).collect()
}

fn display(pages: usize) -> String {
    size::display(fit(pages * PAGE_BYTES)).to_string()
}

fn replay(path: &str, budgets: &[String]) -> Result<(), Error> {
    let (mut budgets, recording) = (pages_of(budgets)?, Recording::open(path.as_ref())?);
    if budgets.is_empty() {
        budgets.extend(BUDGET_PERCENTS.map(|percent| recording.touched_pages * percent / 100));
    }
    println!("The trace touches {}.\n", display(recording.touched_pages));
    println!("    budget  policy         read-ahead     faults    fetched    written");
    for pages in budgets {
        println!("{:>10}  {:36} {:10}", display(pages), "optimal", recording.fewest_fetches(pages));
        for (policy, readahead) in Policy::ALL.into_iter().flat_map(|it| [(it, true), (it, false)])
        {
            let Cost { faults, fetched_pages, written_pages } =
                recording.replay(pages, policy, readahead);
            let (budget, policy, readahead) =
                (display(pages), policy.name(), if readahead { "on" } else { "off" });
            println!(
                "{budget:>10}  {policy:14} {readahead:10} {faults:10} {fetched_pages:10} {written_pages:10}"
            );
        }
    }
    Ok(())
}

fn scale(sizes: &[String]) -> Result<(), Error> {
    let (sizes, mut first) = (pages_of(sizes)?, None);
    println!("Nanoseconds a page, and the ratio to the first heap.\n");
    println!("      heap    metadata            fill            scan          random");
    for &pages in &sizes[1..] {
        let costs = scale::measure(pages, sizes[0], TIMED_ACCESSES);
        let times = [costs.fill_ns, costs.scan_ns, costs.random_ns];
        print!("{:>10}  {:>10}", display(pages), size::display(costs.metadata_bytes).to_string());
        for (time, first) in times.into_iter().zip(*first.get_or_insert(times)) {
            print!("{time:10.0} {:.2}x", time / first);
        }
        println!();
    }
    Ok(())
}

fn main() -> ExitCode {
    let outcome = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [command, path, budgets @ ..] if command == "replay" => replay(path, budgets),
        [command, sizes @ ..] if command == "scale" && sizes.len() > 1 => scale(sizes),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    outcome
        .inspect_err(|error| eprintln!("simulate: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
