//! `fltrace`: finds the lines that fault, and says which hint to write there.
//!
//! `record` starts a program whose pager writes a trace. The other commands read it (`trace`),
//! resolve its stacks (`symbols`), read its source (`syntax`), draw conclusions (`analysis`) and
//! print them (`output`).

mod analysis;
mod export;
mod interner;
mod output;
mod record;
mod sources;
mod symbols;
mod syntax;
mod trace;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use farmem_settings::Error;

use crate::analysis::{Lookup, Profile};
use crate::output::patch::Patches;
use crate::output::{comparison, flame, html, json, printable, text};
use crate::trace::Trace;

/// Finds the lines that fault on far memory, and says which hint to write there
#[derive(Debug, clap::Parser)]
#[command(name = "fltrace", version)]
enum Command {
    /// Run a program under a budget and record its faults
    Record(record::Arguments),
    /// Rank the sites by the time that they stall, each with its advice
    Report {
        #[command(flatten)]
        files: Files,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Show this many sites
        #[arg(long, value_name = "N")]
        top: Option<usize>,
    },
    /// Print the hints that are safe and worth adding, as a patch for `patch -p1`
    Apply {
        #[command(flatten)]
        files: Files,
        /// Hint only the first N sites of the report
        #[arg(long, value_name = "N")]
        top: Option<usize>,
    },
    /// Show what a change gained and wasted, from a trace before it and one after
    #[command(mut_arg("trace", |it| it.index(1).value_name("BEFORE").help("The trace before the change")))]
    Diff {
        #[command(flatten)]
        files: Files,
        /// The trace after the change
        #[arg(index = 2)]
        after: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Show this many functions
        #[arg(long, value_name = "N")]
        top: Option<usize>,
    },
    /// Draw the stacks as an SVG flame graph, coloured by kind of fault
    Flamegraph {
        #[command(flatten)]
        files: Files,
        /// Write folded stacks instead, for other viewers
        #[arg(long)]
        folded: bool,
    },
    /// Write the whole report as one offline page
    Html(Files),
    /// Write the faults for another viewer
    Export {
        #[command(flatten)]
        files: Files,
        /// The viewer's format
        #[arg(long)]
        format: export::Format,
    },
    /// Print every fault as a line of JSON
    Dump(Files),
}

#[derive(Debug, clap::Args)]
struct Files {
    /// What `fltrace record` wrote
    #[arg(value_name = "FILE")]
    trace: PathBuf,
    /// Write here, not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    lookup: Lookup,
}

/// The command line's definition, for manual pages and completions.
pub fn command() -> clap::Command {
    <Command as clap::CommandFactory>::command()
}

/// Runs the command line.
pub fn main() -> ExitCode {
    let done = match farmem_launch::parse_arguments() {
        Command::Record(arguments) => return record::run(&arguments),
        Command::Report { files, json: true, top } => {
            files.convert(|out, profile| json::report(out, profile, top))
        }
        Command::Report { files, top, .. } => {
            files.render(|out, profile| text::write(out, profile, top))
        }
        Command::Apply { files, top } => files.apply(top),
        Command::Diff { files, after, json, top } => files.compare(&after, json, top),
        Command::Flamegraph { files, folded } => {
            files.render(if folded { flame::folded } else { flame::document })
        }
        Command::Html(files) => files.render(html::write),
        Command::Export { files, format } => files.export(format),
        Command::Dump(files) => files.convert(json::faults),
    };
    done.map_or_else(|error| farmem_launch::fail(&error), |()| ExitCode::SUCCESS)
}

impl Files {
    fn apply(&self, top: Option<usize>) -> Result<(), Error> {
        let mut notes = Vec::new();
        self.convert(|out, profile| {
            let patches = Patches::new(profile, top);
            notes = patches.notes();
            patches.write(out)
        })?;
        notes.iter().for_each(|note| _ = writeln!(io::stderr(), "fltrace: {}", printable(note)));
        Ok(())
    }

    fn compare(&self, after: &Path, json: bool, top: Option<usize>) -> Result<(), Error> {
        let after = self.profile(after)?;
        let mut warnings = after.warnings.clone();
        self.convert(|out, before| {
            warnings.extend(comparison::warning([before, &after]));
            if json {
                return comparison::json(out, [before, &after], top);
            }
            let mut text = String::new();
            comparison::write(&mut text, [before, &after], top).map_err(io::Error::other)?;
            out.write_all(printable(&text).as_bytes())
        })?;
        warnings.iter().for_each(|warning| farmem_launch::warn(&printable(warning)));
        Ok(())
    }

    fn profile(&self, trace: &Path) -> Result<Profile, Error> {
        if self.output().is_some_and(|path| is_same_file(path, trace)) {
            return Err(Error::new("the output would overwrite the trace", "give -o another name"));
        }
        self.lookup.selection.check()?;
        Ok(Profile::new(Trace::open(trace)?, &self.lookup))
    }

    fn output(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| *path != Path::new("-"))
    }

    fn export(&self, format: export::Format) -> Result<(), Error> {
        if self.output.is_none() && io::IsTerminal::is_terminal(&io::stdout()) {
            return Err(Error::new("an export is not for a terminal", "give -o a file name"));
        }
        self.convert(|out, profile| format.write(out, profile))
    }

    fn render(
        &self,
        render: impl FnOnce(&mut String, &Profile) -> std::fmt::Result,
    ) -> Result<(), Error> {
        self.convert(|out, profile| {
            let mut text = String::new();
            render(&mut text, profile).map_err(io::Error::other)?;
            out.write_all(printable(&text).as_bytes())
        })
    }

    fn convert(
        &self,
        write: impl FnOnce(&mut dyn Write, &Profile) -> io::Result<()>,
    ) -> Result<(), Error> {
        let (profile, output) = (self.profile(&self.trace)?, self.output());
        let written = open_output(output)
            .and_then(|mut out| write(&mut out, &profile).and_then(|()| out.flush()));
        // After the report, so that they are not scrolled out of sight.
        profile.warnings.iter().for_each(|warning| farmem_launch::warn(&printable(warning)));
        match written {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                let name = output.unwrap_or("the output".as_ref()).display();
                Err(Error::new(
                    format!("cannot write {name}: {error}"),
                    "give -o a file that you can write",
                ))
            }
            _ => Ok(()),
        }
    }
}

fn open_output(path: Option<&Path>) -> io::Result<BufWriter<Box<dyn Write>>> {
    Ok(BufWriter::new(match path {
        Some(path) => Box::new(File::create(path)?),
        None => Box::new(io::stdout().lock()),
    }))
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|status| (status.dev(), status.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
