//! `farmem tape plan`: the planner, with a progress bar.

use farmem_launch::Error;
use farmem_settings::{parse_budget, size};
use farmem_tape::{Eviction, Pace, PlanOptions, Trace};
use indicatif::{ProgressBar, ProgressStyle};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// What `farmem tape record` wrote
    trace: PathBuf,

    /// The smallest budget that the tape is to run in, such as 512M
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    local: String,

    /// Where to write the tape
    #[arg(short, long, value_name = "TAPE")]
    output: PathBuf,

    /// Which page leaves: the one needed last (Belady's MIN), or the least recently used
    #[arg(long, value_parser = ["min", "lru"], default_value = "min")]
    eviction: String,

    /// How many pages are fetched at a time
    #[arg(long, value_name = "PAGES", default_value_t = Pace::DEFAULT.batch_pages)]
    batch: u32,

    /// How far ahead of the program they are fetched
    #[arg(long, value_name = "PAGES", default_value_t = Pace::DEFAULT.lookahead_pages)]
    lookahead: u32,
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    let output = &arguments.output;
    let options = PlanOptions {
        budget_bytes: parse_budget(&arguments.local)
            .map_err(|error| error.in_setting("--local"))?,
        eviction: if arguments.eviction == "lru" { Eviction::Lru } else { Eviction::Min },
        pace: Pace { batch_pages: arguments.batch, lookahead_pages: arguments.lookahead },
    };
    let trace = Trace::open(&arguments.trace)?;
    super::check_output(output)?;
    if output.canonicalize().ok() == arguments.trace.canonicalize().ok() {
        return Err(Error::new("the tape would replace its own trace", "give -o another name"));
    }

    let style = ProgressStyle::with_template("planning {wide_bar} {percent:>3}% {eta:>4}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));
    let planned = farmem_tape::plan(&trace, &options, output, |done, all| {
        bar.set_length(all);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    let plan = planned?;

    if let Some(pages) = plan.cramped_pages {
        farmem_launch::warn(&Error::new(
            format!(
                "a thread has room for {pages} pages, less than a microset of {}, so it may fault \
                 on pages that the tape has let go",
                trace.microset_pages
            ),
            format!("raise --local, or record with --microset {}", pages.div_ceil(2)),
        ));
    }
    let summary = format!(
        "planned {} fetches and {} first touches for {}",
        plan.fetches,
        plan.first_touches,
        size::display(options.budget_bytes),
    );
    let local = size::exact(options.budget_bytes);
    super::report(
        &summary,
        &format!("farmem run --local {local} --tape {} -- COMMAND", output.display()),
    );
    Ok(ExitCode::SUCCESS)
}
