//! Finds the programs that run under farmem, and their status blocks, through `/proc`.
//!
//! The kernel shows a process's descriptors and mappings only to its owner and root, and that is
//! all the access control there is. What a process says of itself is untrusted.

use farmem_job::{Job, Source};
use farmem_launch::{Error, library};
use farmem_settings::status::{MEMFD_NAME, STATUS_BYTES, Status, THREAD_NAME};
use farmem_settings::{Limit, NO_BUDGET_BYTES, size, var};
use farmem_store::operate::RESOLVER_NAME;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// A process under farmem.
pub(crate) struct Program {
    pub(crate) pid: u32,
    pub(crate) name: String,
    pub(crate) command_line: String,
    /// Absent until the program first outgrows its budget, which starts its pager.
    pub(crate) status: Option<SharedStatus>,
    pub(crate) job: Option<Rc<Job>>,
}

impl Program {
    /// Every program that we may see, by job and process id.
    pub(crate) fn all() -> Vec<Self> {
        Self::among(pids())
    }

    /// The programs whose mappings, as `/proc` lists them, pass `test`.
    pub(crate) fn with_maps(test: impl Fn(&str) -> bool) -> Vec<Self> {
        Self::among(pids().filter(|&pid| read(pid, "maps").is_ok_and(|maps| test(&maps))))
    }

    fn among(pids: impl Iterator<Item = u32>) -> Vec<Self> {
        let mut jobs = HashMap::new();
        let with_one_account = |mut program: Self| {
            program.job = program.job.map(|job| Rc::clone(jobs.entry(job.id()).or_insert(job)));
            program
        };
        let programs = pids.filter_map(|pid| Self::inspect(pid, false).ok()?);
        let mut programs: Vec<_> = programs.map(with_one_account).collect();
        programs.sort_by_key(|program| (program.job_id(), program.pid));
        programs
    }

    /// The program with this process id.
    pub(crate) fn find(pid: u32) -> Result<Self, Error> {
        const LIST: &str = "`farmem top` lists the programs that do";
        match Self::inspect(pid, true) {
            Ok(Some(program)) => Ok(program),
            Ok(None) => Err(Error::new(format!("process {pid} does not run under farmem"), LIST)),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(Error::new(
                format!("cannot inspect process {pid}: permission denied"),
                "run this as the program's owner, or as root",
            )),
            Err(_) => Err(Error::new(
                format!("there is no process {pid}"),
                "`farmem top` lists the programs that run under farmem",
            )),
        }
    }

    /// A process that `is_named` counts even if it is in a job without having the runtime.
    fn inspect(pid: u32, is_named: bool) -> io::Result<Option<Self>> {
        let status = find_status(pid)?;
        let is_managed =
            status.is_some() || read(pid, "maps")?.contains(&format!("/{}", library::FILE_NAME));
        let job = (is_managed || is_named).then(|| Job::of_process(pid)).flatten().map(Rc::new);
        if !is_managed && job.is_none() {
            return Ok(None);
        }
        let name = printable(read(pid, "comm")?.trim_end());
        if name.as_bytes() == RESOLVER_NAME.to_bytes() {
            return Ok(None);
        }
        let command_line = printable(read(pid, "cmdline")?.replace('\0', " ").trim_end());
        Ok(Some(Self { pid, name, command_line, status, job }))
    }

    pub(crate) fn job_id(&self) -> Option<u64> {
        self.job.as_deref().map(Job::id)
    }

    /// The limit of its job.
    pub(crate) fn limit_bytes(&self) -> Option<u64> {
        Some(self.job.as_ref()?.limit()?.0)
    }

    /// Whether it shares its job's limit, and has no budget of its own.
    pub(crate) fn has_only_a_limit(&self) -> bool {
        self.limit_bytes().is_some() && self.budget_bytes().is_none()
    }

    /// Changes the limit of its job. Gives a warning if a lower one applies anyway.
    pub(crate) fn set_limit(&self, limit: Limit) -> Result<Option<Error>, Error> {
        let found = self.job.as_ref().and_then(|job| Some((job, job.limit()?)));
        let (job, (bytes, source)) = found.ok_or_else(|| {
            let cause =
                format!("process {} has a budget of its own, and shares no limit", self.pid);
            Error::new(cause, "leave --job out, or start the job without --local")
        })?;
        job.set_limit(limit);
        let is_above =
            source == Source::Cgroup && matches!(limit, Limit::Bytes(asked) if asked > bytes);
        Ok(is_above.then(|| {
            let cause = format!(
                "the cgroup's limit of {} is lower, and still applies",
                size::display(bytes)
            );
            Error::new(cause, "raise the cgroup's limit, and the job follows it")
        }))
    }

    /// The budget from `--local`, unless the program has no pager and has overwritten its environment.
    pub(crate) fn budget_bytes(&self) -> Option<u64> {
        if let Some(status) = &self.status {
            return Some(status.budget_bytes.load(Relaxed)).filter(|&it| it < NO_BUDGET_BYTES);
        }
        let environment = read(self.pid, "environ").ok()?;
        let value = |entry| str::strip_prefix(entry, var::LOCAL)?.strip_prefix('=');
        size::parse(environment.split('\0').find_map(value)?).ok()
    }

    /// The memory that is local: the pager's figure, or else the kernel's.
    pub(crate) fn local_bytes(&self) -> u64 {
        let anonymous = || {
            let status = read(self.pid, "status").ok()?;
            size::parse(status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?).ok()
        };
        match &self.status {
            Some(status) => status.resident_bytes.load(Relaxed),
            None => anonymous().unwrap_or(0),
        }
    }

    /// Gives the pager a new budget, which it obeys within a quarter of a second.
    pub(crate) fn set_budget(&self, bytes: u64) -> Result<(), Error> {
        let status = self.status.as_ref().ok_or_else(|| {
            Error::new(
                format!("process {} has always fitted in its budget, so has no pager", self.pid),
                "start it with `farmem run --resizable`",
            )
        })?;
        status.budget_bytes.store(bytes, Relaxed);
        Ok(())
    }
}

/// Keeps another process's text from steering the terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}

fn pids() -> impl Iterator<Item = u32> {
    let pid = |path: PathBuf| path.file_name()?.to_str()?.parse().ok();
    entries("/proc").into_iter().flatten().filter_map(pid)
}

fn read(pid: u32, file: &str) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{file}"))?).into_owned())
}

fn entries(directory: impl AsRef<Path>) -> io::Result<impl Iterator<Item = PathBuf>> {
    Ok(fs::read_dir(directory)?.flatten().map(|entry| entry.path()))
}

fn find_status(pid: u32) -> io::Result<Option<SharedStatus>> {
    let is_control = |task: &PathBuf| {
        fs::read(task.join("comm")).is_ok_and(|name| name.trim_ascii() == THREAD_NAME.to_bytes())
    };
    for task in entries(format!("/proc/{pid}/task"))?.filter(is_control) {
        if let Some(link) = entries(task.join("fd"))?.find(|link| names_the_memfd(link)) {
            return SharedStatus::open(&link).map(Some);
        }
    }
    Ok(None)
}

fn names_the_memfd(link: &Path) -> bool {
    let expected = format!("/memfd:{} (deleted)", MEMFD_NAME.to_string_lossy());
    fs::read_link(link).is_ok_and(|target| target.as_os_str() == expected.as_str())
}

/// Another process's status block, mapped.
pub(crate) struct SharedStatus(*mut Status);

impl SharedStatus {
    fn open(link: &Path) -> io::Result<Self> {
        // The process could swap the descriptor, so look at what we hold before we can write to it.
        let held = File::options().read(true).custom_flags(libc::O_PATH).open(link)?;
        let own_link = PathBuf::from(format!("/proc/self/fd/{}", held.as_raw_fd()));
        if !names_the_memfd(&own_link) || held.metadata()?.len() < size_of::<Status>() as u64 {
            return Err(ErrorKind::InvalidData.into());
        }
        let file = File::options().read(true).write(true).open(own_link)?;
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: a new mapping at an address of the kernel's choice.
        let block = unsafe {
            libc::mmap(std::ptr::null_mut(), STATUS_BYTES, access, libc::MAP_SHARED, fd, 0)
        };
        if block == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self(block.cast()))
    }
}

impl Deref for SharedStatus {
    type Target = Status;

    fn deref(&self) -> &Status {
        // SAFETY: the mapping lasts as long as `self`, and holds atomics, valid with any contents.
        unsafe { &*self.0 }
    }
}

impl Drop for SharedStatus {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.0.cast(), STATUS_BYTES) };
    }
}
