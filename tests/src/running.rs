//! A started command. Its output goes to files, so a daemon that keeps them open blocks nobody.

use crate::{Outcome, Run, Stats, wait_for};
use std::fs::{self, File, Permissions};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// A started command. Dropping it before its end kills its process group.
#[derive(Debug)]
pub struct Running {
    pid: libc::pid_t,
    pidfd: OwnedFd,
    reaped: bool,
    command: String,
    files: TempDir,
    started: Instant,
    limit: Duration,
}

impl Running {
    #[expect(clippy::zombie_processes, reason = "`reap` uses wait4, which gives the CPU time")]
    pub(crate) fn start(run: &Run) -> Self {
        let files = tempfile::tempdir().expect("a temporary directory");
        // The command may run as another user, who must be able to write the statistics.
        fs::set_permissions(&files, Permissions::from_mode(0o1777)).expect("our own directory");
        let path = |name| files.path().join(name);
        let create = |name| File::options().append(true).create(true).open(path(name));
        fs::write(path("stdin"), &run.input).expect("room for the input");
        let mut command = run.command(Some(&path("stats")));
        command.stdin(File::open(path("stdin")).expect("the input file")).process_group(0);
        command.stdout(create("stdout").expect("a file")).stderr(create("stderr").expect("a file"));
        end_with_main_thread(&mut command);
        let started = Instant::now();
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let pid = child.id().cast_signed();
        // SAFETY: the call takes no pointer.
        let pidfd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
        let pidfd = RawFd::try_from(pidfd).ok().filter(|&fd| fd >= 0).expect("a pidfd");
        // SAFETY: the descriptor is new, so nothing else owns it.
        let pidfd = unsafe { OwnedFd::from_raw_fd(pidfd) };
        let command = format!("{command:?}");
        Self { pid, pidfd, reaped: false, command, files, started, limit: run.limit }
    }

    /// The process id, which under farmem is also the program's.
    pub fn pid(&self) -> u32 {
        self.pid.cast_unsigned()
    }

    /// Sends a signal to the process.
    pub fn signal(&self, signal: i32) {
        // SAFETY: the call takes no pointer, and the id is ours until we reap it.
        unsafe { libc::kill(self.pid, signal) };
    }

    /// Whether the process has ended.
    pub fn has_ended(&self) -> bool {
        self.ends_within(Duration::ZERO)
    }

    /// The standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.read("stdout")).into_owned()
    }

    /// The standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.read("stderr")).into_owned()
    }

    /// The statistics file, which lasts as long as this value or its [`Outcome`].
    pub fn stats_path(&self) -> PathBuf {
        self.files.path().join("stats")
    }

    /// The statistics so far.
    pub fn stats(&self) -> Stats {
        Stats::read(&self.stats_path())
    }

    /// Waits for a whole line of standard output that contains `text`, and returns it.
    pub fn wait_for_line(&self, text: &str) -> String {
        wait_for(&format!("{text:?} from {}", self.command), || {
            let ended = self.has_ended();
            let output = self.stdout();
            let mut lines = output.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            let found = lines.find(|line| line.contains(text)).map(str::to_owned);
            assert!(found.is_some() || !ended, "{} ended early:\n{}", self.command, self.stderr());
            found
        })
    }

    /// Watches the process to its end, and gives the most anonymous memory that the kernel saw it hold.
    pub fn watch_anonymous_bytes(&self) -> u64 {
        let sample = || {
            let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).ok()?;
            let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
            line.trim().strip_suffix(" kB")?.parse::<u64>().ok()
        };
        let mut peak_kib = 0;
        while !self.ends_within(Duration::from_millis(2)) && self.started.elapsed() < self.limit {
            peak_kib = peak_kib.max(sample().unwrap_or(0));
        }
        peak_kib << 10
    }

    /// Waits for the end. Any exit status is returned; running out of time panics.
    pub fn wait(mut self) -> Outcome {
        if !self.ends_within(self.limit.saturating_sub(self.started.elapsed())) {
            let (command, limit, threads) = (&self.command, self.limit, self.threads());
            panic!("{command} did not end within {limit:?}\n{threads}{}", self.stderr());
        }
        let elapsed = self.started.elapsed();
        let (status, usage) = self.reap();
        let time = |time: libc::timeval| {
            Duration::from_micros((time.tv_sec * 1_000_000 + time.tv_usec).cast_unsigned())
        };
        let (stdout, stderr) = (self.read("stdout"), self.stderr());
        self.files.disable_cleanup(true);
        Outcome {
            status,
            stdout,
            stderr,
            elapsed,
            cpu_time: time(usage.ru_utime) + time(usage.ru_stime),
            command: self.command.clone(),
            files: self.files.path().to_owned(),
        }
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.files.path().join(name)).expect("the output file")
    }

    fn ends_within(&self, limit: Duration) -> bool {
        let deadline = Instant::now() + limit;
        let mut watch =
            libc::pollfd { fd: self.pidfd.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        loop {
            let left_ms = deadline.saturating_duration_since(Instant::now()).as_millis();
            // SAFETY: one valid entry.
            let ready = unsafe { libc::poll(&mut watch, 1, left_ms.try_into().unwrap_or(-1)) };
            if ready >= 0 {
                return ready > 0;
            }
        }
    }

    /// Where each thread waits, to explain a hang.
    fn threads(&self) -> String {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten();
        let describe = |task: fs::DirEntry| {
            let read = |name| fs::read_to_string(task.path().join(name)).unwrap_or_default();
            format!("thread {} waits in {}\n", read("comm").trim(), read("wchan"))
        };
        tasks.flatten().map(describe).collect()
    }

    fn reap(&mut self) -> (ExitStatus, libc::rusage) {
        // SAFETY: the structure holds only integers.
        let (mut status, mut usage) = (0, unsafe { std::mem::zeroed() });
        // SAFETY: both pointers are valid for writes.
        let reaped = unsafe { libc::wait4(self.pid, &mut status, 0, &mut usage) };
        assert_eq!(reaped, self.pid, "waiting for {}", self.command);
        self.reaped = true;
        (ExitStatus::from_raw(status), usage)
    }
}

/// Ctrl-C does not reach another process group, so an interrupted benchmark would leave its servers
/// and CPU hogs running. The kernel ties this to the starting thread, which only `main` outlasts.
fn end_with_main_thread(command: &mut Command) {
    if std::thread::current().name() == Some("main") {
        // SAFETY: the hook makes one system call.
        unsafe {
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                Ok(())
            });
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.reaped {
            // SAFETY: the call takes no pointer, and the group is ours until we reap its leader.
            unsafe { libc::kill(-self.pid, libc::SIGKILL) };
            self.signal(libc::SIGKILL);
            self.reap();
        }
    }
}
