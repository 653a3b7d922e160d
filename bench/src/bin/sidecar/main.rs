//! Benchmarks of the sidecar. `docs/performance/sidecar.md` has their results.

mod cache;
mod load;
mod pages;
mod servers;
mod view;
mod zone;

use clap::Parser;

/// Benchmarks of the sidecar.
#[derive(Parser)]
enum Benchmark {
    /// GETs on resp-cache, with part of the data cached
    Cache(cache::Arguments),
    /// Random reads from a database page server, with 5% of the pages cached
    Pages(pages::Arguments),
    /// Host View's batched lookup beside hashbrown
    View(view::Arguments),
    /// CheckAndReturn beside a locked ring
    Zone,
    /// The page server itself
    #[command(hide = true)]
    ServePages(resp_cache::Settings),
}

fn main() {
    match Benchmark::parse() {
        Benchmark::Cache(arguments) => cache::run(&arguments),
        Benchmark::Pages(arguments) => pages::run(&arguments),
        Benchmark::View(arguments) => view::run(&arguments),
        Benchmark::Zone => zone::run(),
        Benchmark::ServePages(settings) => pages::serve(settings),
    }
}
