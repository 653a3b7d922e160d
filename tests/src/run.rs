//! A command to run, natively or under `farmem run`.

use crate::{Counter, Outcome, Running, binary};
use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

const DEFAULT_LIMIT: Duration = Duration::from_secs(120);
/// What a small program may hold beside its budget: stacks, static data, and the pager's own memory.
const UNMANAGED_BYTES: u64 = 5 << 20;

/// A command. It runs natively unless [`local`](Self::local) gives it a budget.
///
/// It inherits the environment, so `FARMEM_DISABLE=move` in front of a test run covers a fallback.
#[derive(Clone, Debug)]
pub struct Run {
    words: Vec<OsString>,
    wrapper: Vec<OsString>,
    local: Option<String>,
    is_job: bool,
    flags: Vec<OsString>,
    variables: Vec<(OsString, OsString)>,
    directory: Option<PathBuf>,
    user: Option<(u32, u32)>,
    pub(crate) input: Vec<u8>,
    pub(crate) limit: Duration,
}

fn owned(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> impl Iterator<Item = OsString> {
    words.into_iter().map(|word| word.as_ref().to_owned())
}

impl Run {
    /// Runs `program` with empty input, for at most two minutes.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self {
            words: owned([program]).collect(),
            wrapper: Vec::new(),
            local: None,
            is_job: false,
            flags: Vec::new(),
            variables: Vec::new(),
            directory: None,
            user: None,
            input: Vec::new(),
            limit: DEFAULT_LIMIT,
        }
    }

    /// Runs a script in bash.
    pub fn shell(script: &str) -> Self {
        Self::new("bash").args(["-c", script])
    }

    /// Adds an argument.
    #[must_use]
    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    /// Adds arguments.
    #[must_use]
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.words.extend(owned(arguments));
        self
    }

    /// Runs under `farmem run` with this budget, and collects statistics.
    #[must_use]
    pub fn local(mut self, size: impl Into<String>) -> Self {
        self.local = Some(size.into());
        self
    }

    /// Runs under `farmem run` with no budget, as a job that shares one limit, and collects statistics.
    #[must_use]
    pub fn job(mut self) -> Self {
        self.is_job = true;
        self
    }

    /// Adds flags of `farmem run`. A native run ignores them.
    #[must_use]
    pub fn flags(mut self, flags: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.flags.extend(owned(flags));
        self
    }

    /// Adds `--server URL`.
    #[must_use]
    pub fn server(self, url: impl AsRef<str>) -> Self {
        self.flags(["--server", url.as_ref()])
    }

    /// Puts words such as `prlimit --as=1G` in front of everything, `farmem` included.
    #[must_use]
    pub fn wrapped_in(mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.wrapper.splice(..0, owned(words));
        self
    }

    /// Sets a variable.
    #[must_use]
    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.variables.push((name.as_ref().to_owned(), value.as_ref().to_owned()));
        self
    }

    /// Sets the working directory.
    #[must_use]
    pub fn dir(mut self, directory: impl AsRef<Path>) -> Self {
        self.directory = Some(directory.as_ref().to_owned());
        self
    }

    /// Runs as another user and group, `farmem` included. Needs root.
    #[must_use]
    pub fn user(mut self, uid: u32, gid: u32) -> Self {
        self.user = Some((uid, gid));
        self
    }

    /// Sets the standard input.
    #[must_use]
    pub fn stdin(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.input = input.into();
        self
    }

    /// Sets the time after which the command is killed and the test fails.
    #[must_use]
    pub fn limit_s(mut self, seconds: u64) -> Self {
        self.limit = Duration::from_secs(seconds);
        self
    }

    /// Runs to the end. Any exit status is returned; running out of time panics.
    pub fn output(&self) -> Outcome {
        self.spawn().wait()
    }

    /// Runs to the end, and asserts that the budget was kept: by farmem's count, and by the kernel's.
    #[track_caller]
    pub fn output_within_budget(&self) -> Outcome {
        self.output_within_budget_plus(0)
    }

    /// The same, for a program that has this much more memory which farmem does not manage.
    #[track_caller]
    pub fn output_within_budget_plus(&self, unmanaged_bytes: u64) -> Outcome {
        let budget = self.local.as_deref().expect("the command has a budget");
        let budget_bytes = farmem_settings::parse_budget(budget).expect("a size");
        let running = self.spawn();
        let held_bytes = running.watch_anonymous_bytes();
        let outcome = running.wait();
        let stats = outcome.assert_success().stats();
        assert!(stats[Counter::PeakResidentBytes] <= budget_bytes, "{stats:?}\n{outcome}");
        assert!(
            (1..=budget_bytes + UNMANAGED_BYTES + unmanaged_bytes).contains(&held_bytes),
            "RssAnon reached {held_bytes} bytes in a budget of {budget}\n{outcome}"
        );
        outcome
    }

    /// Starts the command in a process group of its own.
    pub fn spawn(&self) -> Running {
        Running::start(self)
    }

    /// The whole command, for a caller that needs pipes. Nothing limits its time.
    pub fn command(&self, stats: Option<&Path>) -> Command {
        let mut words = self.wrapper.clone();
        if self.is_job || self.local.is_some() {
            words.extend([binary("farmem").into(), "run".into()]);
            words.extend(owned(self.local.iter().flat_map(|local| ["--local", local])));
            words.extend(owned(stats.iter().flat_map(|path| ["--stats".as_ref(), *path])));
            words.extend(owned(&self.flags).chain(owned(["--"])));
        }
        words.extend(owned(&self.words));
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).envs(self.variables.iter().cloned());
        if let Some(directory) = &self.directory {
            command.current_dir(directory);
        }
        if let Some((uid, gid)) = self.user {
            command.uid(uid).gid(gid);
        }
        command
    }
}
