//! `farmem doctor`: what this machine allows, and the narrowest fix for the rest.

mod kernel;
mod rdma;
mod runahead;
mod seccomp;
mod setup;
mod spill;

use crate::output::print;
use farmem_launch::Error;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
#[command(after_help = "Exits 0 if `farmem run` can work here, and 1 if not.")]
pub(crate) struct Arguments {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,

    /// Also check that this budget can work in this cgroup [env: FARMEM_LOCAL]
    #[arg(long, value_name = "SIZE")]
    local: Option<String>,

    /// Also try this server; repeat it for several [env: FARMEM_SERVER]
    #[arg(long = "server", value_name = "URL")]
    servers: Vec<String>,

    /// The secret shared with the servers [env: FARMEM_KEY_FILE]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    /// Try this directory for the disk tier, in place of the default [env: FARMEM_SPILL]
    #[arg(long, value_name = "DIRECTORY")]
    spill: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Ok,
    /// farmem works, but more slowly or with less choice.
    Note,
    /// `farmem run` would refuse.
    Fail,
}

impl Verdict {
    fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Fail => "fail",
        }
    }
}

struct Finding {
    name: &'static str,
    verdict: Verdict,
    detail: String,
    fixes: Vec<String>,
}

impl Finding {
    fn ok(name: &'static str, detail: impl Into<String>) -> Self {
        Self { name, verdict: Verdict::Ok, detail: detail.into(), fixes: Vec::new() }
    }

    fn note(name: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { name, verdict: Verdict::Note, detail: detail.into(), fixes: vec![fix.into()] }
    }

    fn fail(name: &'static str, error: Error) -> Self {
        Self { name, verdict: Verdict::Fail, detail: error.cause, fixes: vec![error.fix] }
    }

    fn text(&self) -> String {
        let fixes = self.fixes.iter().map(|fix| format!("\n      fix: {fix}"));
        let (verdict, fixes) = (self.verdict.name(), fixes.collect::<String>());
        format!("{verdict:<5} {:<16} {}{fixes}\n", self.name, self.detail)
    }

    fn json(&self) -> Value {
        let status = self.verdict.name();
        json!({ "name": self.name, "status": status, "detail": self.detail, "fixes": self.fixes })
    }
}

/// A one-line file of `/proc` or `/sys`.
fn read_line(path: impl AsRef<Path>) -> Option<String> {
    Some(std::fs::read_to_string(path).ok()?.trim().to_owned())
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    let settings = setup::settings(arguments);
    let disabled = settings.as_ref().map(|(settings, _)| settings.disabled).unwrap_or_default();
    let mut findings = kernel::findings(disabled);
    findings.push(seccomp::finding(settings.as_ref().ok()));
    findings.extend(setup::findings(settings));
    findings.push(spill::finding(arguments.spill.as_ref()));
    findings.push(runahead::finding());
    findings.extend(rdma::findings());

    let ready = findings.iter().all(|finding| finding.verdict != Verdict::Fail);
    if arguments.json {
        let checks: Value = findings.iter().map(Finding::json).collect();
        print(&format_args!("{:#}", json!({ "ok": ready, "checks": checks })))?;
    } else {
        let next = match ready {
            true => "farmem works here. Next: farmem run --summary -- COMMAND",
            false => "farmem cannot run here until each `fail` is fixed.",
        };
        print(&format_args!("{}\n{next}", findings.iter().map(Finding::text).collect::<String>()))?;
    }
    Ok(if ready { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
