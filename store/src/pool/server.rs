//! What the lanes of a pool know about one server.

#![forbid(unsafe_code)]

use crate::link::{Fault, Transport, Vitals};
use crate::{Error, ErrorKind, ServerHealth};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};

/// One address of one `--server`.
#[derive(Clone)]
pub(crate) struct Endpoint {
    /// For messages, without any password.
    pub name: String,
    /// Whether its absence goes without a warning, as for the second address of `localhost`.
    pub optional: bool,
    /// What to do if nothing runs there.
    pub start_hint: &'static str,
    pub transport: Arc<dyn Transport>,
}

const NO_EPOCH: u64 = u64::MAX;

pub(super) struct Server {
    pub endpoint: Endpoint,
    /// The serial number at which the last session was lost. Copies with lower handles are gone.
    epoch: AtomicU64,
    /// The last epoch whose session is known to have been made.
    established: AtomicU64,
    /// Whether it has stopped answering the steward.
    pub silent: AtomicBool,
    /// Whether it has ever returned a bad page.
    pub damaged: AtomicBool,
    /// How many copies it holds.
    pub slabs: AtomicU32,
    /// The bytes that this process has sent to it, and asked of it.
    pub written_bytes: AtomicU64,
    pub read_bytes: AtomicU64,
    free_slabs: AtomicU32,
    draining: AtomicBool,
    identity: AtomicU64,
    /// Only ever tried, so that nobody waits for it.
    trouble: Mutex<Option<Fault>>,
}

impl Server {
    pub fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            epoch: AtomicU64::new(0),
            established: AtomicU64::new(NO_EPOCH),
            silent: AtomicBool::new(false),
            damaged: AtomicBool::new(false),
            slabs: AtomicU32::new(0),
            written_bytes: AtomicU64::new(0),
            read_bytes: AtomicU64::new(0),
            free_slabs: AtomicU32::new(0),
            draining: AtomicBool::new(false),
            identity: AtomicU64::new(0),
            trouble: Mutex::new(None),
        }
    }

    /// The same state, for another process that goes through `transport`.
    pub fn duplicate(&self, transport: Arc<dyn Transport>) -> Self {
        let twin = Self::new(Endpoint { transport, ..self.endpoint.clone() });
        twin.epoch.store(self.epoch(), SeqCst);
        twin.established.store(self.established.load(SeqCst), SeqCst);
        twin.silent.store(self.silent.load(SeqCst), SeqCst);
        twin.damaged.store(self.damaged.load(SeqCst), SeqCst);
        twin.slabs.store(self.slabs.load(SeqCst), SeqCst);
        twin.learn(self.vitals());
        twin
    }

    pub fn name(&self) -> &str {
        &self.endpoint.name
    }

    pub fn is_disk(&self) -> bool {
        self.endpoint.transport.is_disk()
    }

    pub fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    pub fn end_epoch(&self, epoch: u64, next: u64) -> bool {
        self.epoch.compare_exchange(epoch, next, SeqCst, SeqCst).is_ok()
    }

    pub fn establish(&self, epoch: u64) {
        let later = |known| (known == NO_EPOCH || known < epoch).then_some(epoch);
        let _ = self.established.fetch_update(SeqCst, SeqCst, later);
    }

    pub fn has_session(&self) -> bool {
        self.established.load(SeqCst) == self.epoch()
    }

    pub fn is_up(&self) -> bool {
        self.has_session() && !self.silent.load(SeqCst)
    }

    pub fn vitals(&self) -> Vitals {
        Vitals {
            free_slabs: self.free_slabs.load(Relaxed),
            draining: self.draining.load(Relaxed),
            identity: self.identity.load(Relaxed),
        }
    }

    pub fn learn(&self, vitals: Vitals) {
        if vitals != self.vitals() {
            self.free_slabs.store(vitals.free_slabs, Relaxed);
            self.draining.store(vitals.draining, Relaxed);
            self.identity.store(vitals.identity, Relaxed);
        }
    }

    /// Whether both are addresses of one server.
    pub fn is_same(&self, other: &Self) -> bool {
        let identity = self.identity.load(Relaxed);
        std::ptr::eq(self, other) || (identity != 0 && identity == other.identity.load(Relaxed))
    }

    pub fn set_trouble(&self, fault: Option<Fault>) {
        if let Ok(mut trouble) = self.trouble.try_lock() {
            *trouble = fault;
        }
    }

    /// Its last trouble, in a sentence that names it.
    pub fn trouble(&self) -> Error {
        let name = self.name();
        let unreachable =
            |why: &str, fix: &str| Error::new(ErrorKind::Unreachable, format!("{name} {why}"), fix);
        let look = "check that it runs, and that this machine can reach it";
        match self.trouble.try_lock().ok().and_then(|trouble| trouble.clone()) {
            None => unreachable("does not answer", look),
            Some(Fault::Broken(why)) => unreachable(&format!("cannot be reached: {why}"), look),
            Some(Fault::Absent) => {
                unreachable("cannot be reached: connection refused", self.endpoint.start_hint)
            }
            Some(Fault::SessionLost) => unreachable("no longer has this program's pages", look),
            Some(Fault::Refused(error)) => {
                Error { cause: format!("{name} {}", error.cause), ..error }
            }
        }
    }

    pub fn health(&self) -> ServerHealth {
        ServerHealth { url: self.name().into(), up: self.is_up(), slabs: self.slabs.load(Relaxed) }
    }
}
