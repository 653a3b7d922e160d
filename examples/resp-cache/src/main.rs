//! `resp-cache`: a cache for Redis clients whose values live in far memory.

use clap::Parser;
use farmem_sidecar::parser::Resp;
use resp_cache::{Settings, commands};
use std::process::ExitCode;

/// A cache for Redis clients whose values live in far memory.
#[derive(Parser)]
#[command(name = "resp-cache", version)]
struct Arguments {
    #[command(flatten)]
    settings: Settings,
}

fn main() -> ExitCode {
    let Err(error) = Arguments::parse().settings.serve(Resp::default, commands::execute);
    eprintln!("resp-cache: {error}");
    ExitCode::FAILURE
}
