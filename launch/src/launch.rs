//! The checks before a run, and the command that starts it.

use crate::{Flags, JobFlags, inheritance, library, membership, reach, stats, warn};
use farmem_settings::{Error, JobSettings, Settings, Spill, var};
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const PRELOAD: &str = "LD_PRELOAD";
/// Makes tcmalloc take its heap from `mmap`, which is paged, and not from `sbrk`, which is not.
const TCMALLOC_SKIP_SBRK: &str = "TCMALLOC_SKIP_SBRK";

/// A run that has passed its checks.
#[derive(Debug)]
pub struct Launch {
    /// The settings that the program will see.
    pub settings: Settings,
    /// The rest of them.
    pub job_settings: JobSettings,
    variables: Vec<(&'static str, OsString)>,
}

impl Launch {
    /// Checks the settings, the right to a userfaultfd and the servers, finds the library, and
    /// creates the statistics file. Call it before starting any thread.
    pub fn prepare(flags: &Flags) -> Result<Self, Error> {
        flags.settings()?;
        Self::prepare_job(flags, &JobFlags::default())
    }

    /// As [`prepare`](Self::prepare), but without a budget the whole job shares one limit.
    pub fn prepare_job(flags: &Flags, job_flags: &JobFlags) -> Result<Self, Error> {
        let mut variables = job_flags.variables_with(flags)?;
        let (mut settings, mut job_settings) = flags.settings_with(&variables)?;
        if let Spill::Directory(directory) = &mut job_settings.spill {
            *directory = absolute(directory)?;
            variables.push((var::SPILL, directory.clone().into()));
        }
        // The program may change directory before a process of it reads these.
        for path in [&mut settings.key_file, &mut settings.tape, &mut settings.stats] {
            *path = path.as_deref().map(absolute).transpose()?;
        }
        farmem_uffd::open(None).map_err(|error| Error::new(error.cause, error.fix))?;
        let options = membership::options(&settings)?;
        // The servers of an outer run may have been replaced since it named them.
        let outer_servers = membership::of_outer_run(&options);
        if outer_servers.is_none() {
            check_servers(&settings)?;
        }
        if let Spill::Directory(directory) = &job_settings.spill {
            check_spill(directory)?;
        }
        let library = library::locate()?;
        let has_servers = !settings.servers.is_empty();
        if let Some(list) =
            outer_servers.or_else(|| has_servers.then(|| membership::begin(&options))?)
        {
            variables.push((var::POOL, Box::leak(Box::new(list)).variable().into()));
        }
        // A run inside a run adds to the outer one's statistics, unless it asks for its own.
        if flags.stats.is_some() || env::var_os(var::SESSION).is_none() {
            settings.stats = settings.stats.as_deref().map(stats::create).transpose()?;
        }

        let paths = [
            (var::KEY_FILE, &settings.key_file),
            (var::TAPE, &settings.tape),
            (var::STATS, &settings.stats),
        ];
        variables
            .extend(paths.iter().filter_map(|&(name, path)| Some((name, path.clone()?.into()))));
        variables.push((var::SESSION, std::process::id().to_string().into()));
        if env::var_os(TCMALLOC_SKIP_SBRK).is_none() {
            variables.push((TCMALLOC_SKIP_SBRK, "1".into()));
        }
        variables.push((PRELOAD, preload_list(&library)));
        Ok(Self { settings, job_settings, variables })
    }

    /// As [`command`](Self::command), but under `--strict` a program out of reach is an error.
    pub fn try_command(&self, program: &OsStr, arguments: &[OsString]) -> Result<Command, Error> {
        match self.job_settings.strict.then(|| reach::obstacle(program)).flatten() {
            Some(obstacle) => Err(farmem_reach::refusal(&obstacle)),
            None => Ok(self.command(program, arguments)),
        }
    }

    /// Whether the runtime can manage the memory of `program`.
    pub fn reaches(program: &OsStr) -> bool {
        reach::obstacle(program).is_none()
    }

    /// The command that runs `program` under the runtime. Warns if the runtime cannot reach it.
    pub fn command(&self, program: &OsStr, arguments: &[OsString]) -> Command {
        if let Some(obstacle) = reach::obstacle(program) {
            warn(&obstacle);
        }
        let mut command = Command::new(program);
        command.args(arguments).envs(self.variables.iter().cloned());
        inheritance::restore_for(&mut command);
        command
    }
}

/// Reports a key that cannot be used, and servers that are absent or refuse us.
pub fn check_servers(settings: &Settings) -> Result<(), Error> {
    let is_special = |path: &&Path| path.metadata().is_ok_and(|found| !found.is_file());
    if let Some(path) = settings.key_file.as_deref().filter(is_special) {
        return Err(Error::new(
            format!("the key file {} is not a regular file", path.display()),
            "put the key in a file: each process of the run reads it",
        ));
    }
    let checked = membership::options(settings)?.prepare().and_then(|store| store.check());
    checked.map_err(|error| Error::new(error.cause, error.fix))
}

/// Reports a directory that cannot take pages, or that would keep them in RAM.
fn check_spill(directory: &Path) -> Result<(), Error> {
    let fix = "give --spill a directory on a disk that this user can write, or `auto`";
    let shown = directory.display();
    let disk = farmem_store::Disk::inspect(directory)
        .map_err(|error| Error::new(format!("cannot spill to {shown}: {error}"), fix))?;
    if disk.is_in_memory {
        warn(&Error::new(format!("{shown} is in RAM, so spilling to it frees none"), fix));
    }
    Ok(())
}

fn absolute(path: &Path) -> Result<PathBuf, Error> {
    std::path::absolute(path).map_err(|error| {
        Error::new(format!("cannot resolve {}: {error}", path.display()), "give an absolute path")
    })
}

/// Our library first, then whatever else is preloaded, less any other copy of ours.
fn preload_list(library: &Path) -> OsString {
    let inherited = env::var_os(PRELOAD).unwrap_or_default();
    let mut list = OsString::from(library);
    for entry in inherited.as_bytes().split(|byte| library::SEPARATORS.contains(byte)) {
        let entry = Path::new(OsStr::from_bytes(entry));
        if entry.file_name().is_some_and(|name| name != library::FILE_NAME) {
            list.extend([":".as_ref(), entry.as_os_str()]);
        }
    }
    list
}
