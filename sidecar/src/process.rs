//! The sidecar process, which stands in for a DPU.
//!
//! It is forked, so that it can run the application's own parser. From then on it has only the
//! link, a doorbell and its own lane onto the store. It ends when the application does, and on any
//! failure: the application then takes over, and meets the failure itself if it lasts.

use crate::engine::{Engine, first_is_ready, slabs::Slabs};
use crate::error::system_error;
use crate::link::Link;
use crate::prefetcher::Prefetcher;
use crate::settings::Sidecar;
use farmem_store::descriptors::{self, Snapshot};
use farmem_store::{Error, ErrorKind, Heir, Result, Store};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::time::Duration;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The application's handle on its sidecar. Dropping it ends the sidecar.
pub struct Process {
    pub pid: u32,
    /// Unlike the number, it cannot come to mean another process.
    pidfd: OwnedFd,
    doorbell: UnixStream,
}

impl Process {
    /// Forks the sidecar, and waits until it has joined `store`.
    pub fn start(store: &dyn Store, link: &Arc<Link>, settings: Sidecar) -> Result<Self> {
        let failed = |error| system_error("start the sidecar", &error);
        let (doorbell, their_bell) = UnixStream::pair().map_err(failed)?;
        let our_lanes = Snapshot::take();
        let heir = store.prepare_share()?;
        // SAFETY: the child only allocates, runs this crate and the parser, and exits.
        let pid = unsafe { libc::fork() };
        if pid == 0 {
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                // SAFETY: nothing of the application runs in this process again.
                unsafe { disown_application(&our_lanes, their_bell.as_raw_fd()) };
                serve(heir, link, settings, &their_bell)
            }));
            if let Ok(Err(error)) = &outcome {
                complain(&format!("farmem sidecar: {error}\n"));
            }
            // SAFETY: exiting has no preconditions, and this skips the application's handlers.
            unsafe { libc::_exit(i32::from(!matches!(outcome, Ok(Ok(()))))) };
        }
        let number = u32::try_from(pid).map_err(|_| failed(io::Error::last_os_error()))?;
        drop((heir, their_bell));
        let mut process = Self { pid: number, pidfd: open_pidfd(pid).map_err(failed)?, doorbell };
        process.doorbell.set_read_timeout(Some(START_TIMEOUT)).map_err(failed)?;
        process.doorbell.read_exact(&mut [0]).map_err(|_| {
            let fix = "see its message on standard error, or run without a sidecar";
            Error::new(ErrorKind::Unreachable, "the sidecar did not start", fix)
        })?;
        Ok(process)
    }

    /// Wakes the sidecar, if it sleeps.
    pub fn ring(&self, link: &Link) {
        // Pairs with the fence in `serve`: it sees our commands, or we see its flag.
        fence(SeqCst);
        if link.signals().sidecar_asleep.swap(false, SeqCst) {
            let flags = libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT;
            // SAFETY: the byte is valid for the call. The keeper notices if the peer is gone.
            unsafe { libc::send(self.doorbell.as_raw_fd(), c"".as_ptr().cast(), 1, flags) };
        }
    }

    /// Waits for at most `timeout`, and says whether the sidecar has ended.
    pub fn has_ended(&self, timeout: Duration) -> bool {
        first_is_ready(&[(self.pidfd.as_raw_fd(), libc::POLLIN)], timeout)
    }

    pub fn kill(&self) {
        let (fd, no_details) = (self.pidfd.as_raw_fd(), ptr::null::<libc::siginfo_t>());
        // SAFETY: the call takes no memory of ours.
        unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, libc::SIGKILL, no_details, 0) };
    }

    /// Collects the exit status, unless the application has done so.
    pub fn reap(&self) {
        let mut details = std::mem::MaybeUninit::uninit();
        let fd = self.pidfd.as_raw_fd().cast_unsigned();
        // SAFETY: `details` is valid for the write.
        unsafe { libc::waitid(libc::P_PIDFD, fd, details.as_mut_ptr(), libc::WEXITED) };
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        self.reap();
    }
}

fn open_pidfd(pid: libc::pid_t) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no memory, and the result is a new descriptor.
    unsafe {
        match RawFd::try_from(libc::syscall(libc::SYS_pidfd_open, pid, 0)) {
            Ok(fd @ 0..) => Ok(OwnedFd::from_raw_fd(fd)),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Writes to standard error without its lock, which a thread that was not forked may hold.
fn complain(message: &str) {
    // SAFETY: the message is valid for the call.
    unsafe { libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len()) };
}

/// Drops the application's descriptors and signal handlers.
///
/// # Safety
/// The caller is a forked child that will never use or drop what its parent owned.
unsafe fn disown_application(its_lanes: &Snapshot, doorbell: RawFd) {
    // SAFETY: the caller gives these up, and the calls take no memory but the name.
    unsafe {
        its_lanes.abandon();
        let mut from = 0;
        loop {
            let kept = [libc::STDERR_FILENO, doorbell].into_iter().filter(|&fd| fd >= from);
            let next_kept = kept.chain(descriptors::next_exposed(from)).min();
            if next_kept != Some(from) {
                libc::syscall(libc::SYS_close_range, from, next_kept.unwrap_or(RawFd::MAX) - 1, 0);
            }
            let Some(fd) = next_kept else { break };
            from = fd + 1;
        }
        for signal in 1..libc::SIGRTMIN() {
            // What a terminal sends to the whole group is the application's business.
            let ignored = [libc::SIGINT, libc::SIGHUP, libc::SIGQUIT, libc::SIGPIPE];
            let action = if ignored.contains(&signal) { libc::SIG_IGN } else { libc::SIG_DFL };
            libc::signal(signal, action);
        }
        libc::prctl(libc::PR_SET_NAME, c"farmem-sidecar".as_ptr());
    }
}

fn serve(
    heir: Box<dyn Heir>,
    link: &Arc<Link>,
    settings: Sidecar,
    mut doorbell: &UnixStream,
) -> Result<()> {
    let connection = heir.inherit()?;
    // SAFETY: the application starts its own engine only once this process has ended.
    let mut engine = unsafe { Engine::new(link.clone(), connection.lane, Slabs::default(), 0)? };
    let mut prefetcher = Prefetcher::new(link.clone(), settings);
    let signals = link.signals();
    let mut application_lives = doorbell.write_all(&[0]).is_ok();
    while application_lives {
        signals.counters.heartbeat.fetch_add(1, SeqCst);
        if engine.step(Some(&mut prefetcher))? {
            continue;
        }
        signals.sidecar_asleep.store(true, SeqCst);
        // Pairs with the fence in `Process::ring`.
        fence(SeqCst);
        if !engine.has_news() && engine.sleep(Some(doorbell.as_raw_fd())) {
            application_lives = matches!(doorbell.read(&mut [0; 64]), Ok(1..));
        }
        signals.sidecar_asleep.store(false, SeqCst);
    }
    Ok(())
}
