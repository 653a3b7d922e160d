//! The automatic mode's directory: a trace for each executable, and a tape for each budget.
//!
//! Files appear under their final names only when whole, so runs may share a directory.

use crate::format::write_error;
use crate::{PlanOptions, Program, Result, Tape, Trace, plan};
use farmem_settings::size;
use std::fs;
use std::path::{Path, PathBuf};

const DRAFT: &str = "recording";

/// One executable's files in a directory.
#[derive(Debug)]
pub struct Shelf {
    directory: PathBuf,
    stem: String,
}

impl Shelf {
    /// Opens `directory`, creating it if need be.
    pub fn open(directory: &Path, program: &Program) -> Result<Self> {
        fs::create_dir_all(directory).map_err(|error| write_error(directory, &error))?;
        let name: String = program.name.chars().take(32).collect();
        let stem = format!("{name}-{:016x}", program.fingerprint);
        Ok(Self { directory: directory.to_owned(), stem })
    }

    fn file(&self, suffix: &str) -> PathBuf {
        self.directory.join(format!("{}.{suffix}", self.stem))
    }

    /// The tape for a budget, which is planned now if need be. `None` if nothing is recorded yet.
    pub fn tape(&self, budget_bytes: u64) -> Result<Option<Tape>> {
        let (trace, tape) =
            (self.file("trace"), self.file(&format!("{}.tape", size::exact(budget_bytes))));
        let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
        let Some(recorded) = modified(&trace) else { return Ok(None) };
        if modified(&tape).is_some_and(|planned| planned >= recorded)
            && let Ok(tape) = Tape::open(&tape)
        {
            return Ok(Some(tape));
        }
        plan(&Trace::open(&trace)?, &PlanOptions::new(budget_bytes), &tape, |_, _| ())?;
        Tape::open(&tape).map(Some)
    }

    /// Where this process is to record. Removes the drafts of processes that died recording.
    pub fn draft(&self) -> PathBuf {
        let prefix = format!("{}.{DRAFT}-", self.stem);
        for entry in fs::read_dir(&self.directory).into_iter().flatten().flatten() {
            if let Some(pid) =
                entry.file_name().to_str().and_then(|name| name.strip_prefix(&prefix))
                && !Path::new("/proc").join(pid).exists()
            {
                _ = fs::remove_file(entry.path());
            }
        }
        self.file(&format!("{DRAFT}-{}", std::process::id()))
    }

    /// Makes a finished draft the executable's trace.
    pub fn keep(&self, draft: &Path) -> Result<()> {
        let trace = self.file("trace");
        fs::rename(draft, &trace).map_err(|error| write_error(&trace, &error))
    }
}
