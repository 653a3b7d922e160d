//! The library's one thread. It keeps the store alive while the application is idle, and notices
//! a sidecar that has ended or hangs.
//!
//! It never waits for the driver: whoever holds that may be waiting for the keeper's verdict.

use super::{Shared, lock};
use crate::error::system_error;
use crate::limits::{COPYING_TICK, PATIENCE_TICKS, TICK};
use crate::process::Process;
use farmem_store::Result;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

/// Ends the thread, and the sidecar, when dropped.
pub struct Keeper {
    shared: Arc<Shared>,
    running: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Keeper {
    pub fn start(shared: &Arc<Shared>) -> Result<Self> {
        let ((stop, stopped), theirs) = (mpsc::channel(), shared.clone());
        let thread = thread::Builder::new().name("farmem-keeper".into()).spawn(move || {
            block_signals();
            if let Some(process) = &theirs.process {
                watch(&theirs, process);
                if stopped.try_recv() == Err(TryRecvError::Disconnected) {
                    return;
                }
                // Release: pairs with the Acquire in `Driver::advance`.
                theirs.sidecar_gone.store(true, Release);
                theirs.link.signals().notify();
            }
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                let _ = upkeep(&theirs);
            }
        });
        let thread = thread.map_err(|error| system_error("start a thread", &error))?;
        Ok(Self { shared: shared.clone(), running: Some((stop, thread)) })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            self.shared.process.iter().for_each(Process::kill);
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

/// Returns once the sidecar has ended. Patience counts ticks and not time, so that stopping and
/// continuing both processes together does no harm.
fn watch(shared: &Shared, process: &Process) {
    let (mut last_beat, mut silent_ticks) = (0, 0);
    while !process.has_ended(TICK) {
        let beat = shared.link.signals().counters.heartbeat.load(Relaxed);
        silent_ticks = if beat == last_beat { silent_ticks + 1 } else { 0 };
        last_beat = beat;
        // The sidecar has no steward, and would take far longer to give a server up.
        if upkeep(shared).is_err() || silent_ticks == PATIENCE_TICKS {
            process.kill();
        }
    }
    process.reap();
}

/// Fails once far memory is lost, which the application's next call meets too.
fn upkeep(shared: &Shared) -> Result<()> {
    let (began, poll) = (Instant::now(), || lock(&shared.upkeep).poll(&mut Vec::new()));
    let mut polled = poll();
    while polled.is_ok() && shared.store.is_moving_slabs() && began.elapsed() < TICK {
        thread::sleep(COPYING_TICK);
        polled = poll();
    }
    if let Ok(mut driver) = shared.driver.try_lock() {
        let _ = driver.advance(shared);
    }
    polled
}

fn block_signals() {
    let mut all = MaybeUninit::uninit();
    // SAFETY: the set is filled before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), std::ptr::null_mut());
    }
}
