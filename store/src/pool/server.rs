//! What the lanes of a pool know about one server.

#![forbid(unsafe_code)]

use super::lag::Lag;
use super::members::Member;
use super::shared::Shared;
use crate::link::{Fault, Transport, Vitals};
use crate::{Error, ErrorKind, ServerHealth};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use zerocopy::FromZeros;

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

/// Where a server stands with the job's list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Listing {
    Listed,
    /// Its name no longer has its address.
    Unlisted,
    /// Its URL is off the list.
    Removed,
    /// It is no part of the pool any more, and its number is free.
    Retired,
}

/// The servers that have had one number. None is freed, since a lane may be looking at it.
struct Succession {
    member: Member,
    next: OnceLock<Box<Succession>>,
}

#[derive(FromZeros)]
#[repr(C)]
pub(super) struct ServerState {
    /// These two change under the layout lock. A closed server takes no copy.
    listing: AtomicU8,
    is_closed: AtomicBool,
    pub lag: Lag,
    /// Counts its answers to the steward's heartbeats, and asks for the next at once.
    pub renewals: AtomicU64,
    pub wants_ping: AtomicBool,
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
}

pub(super) struct Server {
    members: Succession,
    is_disk: AtomicBool,
    own_state: ServerState,
    /// Replaces `own_state` in a pool that two processes use, with this server's number.
    shared: OnceLock<(Arc<Shared>, usize)>,
    /// Only ever tried, so that nobody waits for it.
    trouble: Mutex<Option<Fault>>,
}

impl std::ops::Deref for Server {
    type Target = ServerState;

    fn deref(&self) -> &ServerState {
        self.shared.get().map_or(&self.own_state, |(it, number)| &it.common().servers[*number])
    }
}

impl Server {
    pub fn new(member: Member) -> Self {
        let (listing, established) = ((Listing::Listed as u8).into(), NO_EPOCH.into());
        let own_state = ServerState { listing, established, ..ServerState::new_zeroed() };
        Self {
            is_disk: AtomicBool::new(member.endpoint.transport.is_disk()),
            members: Succession { member, next: OnceLock::new() },
            own_state,
            shared: OnceLock::new(),
            trouble: Mutex::new(None),
        }
    }

    /// The same state, for another process that goes through `transport`.
    pub fn duplicate(&self, transport: Arc<dyn Transport>) -> Self {
        let mut member = self.member().clone();
        member.endpoint.transport = transport;
        let twin = Self::new(member);
        self.copy_to(&twin);
        twin
    }

    /// A twin for a process that shares the pool. Both keep their state in `shared` from now on.
    pub fn share(&self, shared: &Arc<Shared>, number: usize) -> Self {
        let twin = Self::new(self.member().clone());
        twin.shared.get_or_init(|| (shared.clone(), number));
        if self.shared.get().is_none() {
            self.copy_to(&twin);
            self.shared.get_or_init(|| (shared.clone(), number));
        }
        twin
    }

    fn copy_to(&self, twin: &Self) {
        twin.set_listing(self.listing());
        twin.close(self.is_closed());
        twin.lag.copy_from(&self.lag);
        twin.epoch.store(self.epoch(), SeqCst);
        twin.established.store(self.established.load(SeqCst), SeqCst);
        twin.silent.store(self.silent.load(SeqCst), SeqCst);
        twin.damaged.store(self.damaged.load(SeqCst), SeqCst);
        twin.slabs.store(self.slabs.load(SeqCst), SeqCst);
        twin.learn(self.vitals());
    }

    /// Gives a retired server's number to `member`. Lanes drop their old links with the `epoch`.
    pub fn replace(&self, member: Member, epoch: u64) {
        self.is_disk.store(member.endpoint.transport.is_disk(), SeqCst);
        let _ = self.last().next.set(Box::new(Succession { member, next: OnceLock::new() }));
        self.epoch.store(epoch, SeqCst);
        for flag in [&self.silent, &self.damaged, &self.is_closed] {
            flag.store(false, SeqCst);
        }
        self.lag.copy_from(&Lag::default());
        self.learn(Vitals::default());
        self.set_trouble(None);
        self.set_listing(Listing::Listed);
    }

    /// Needs the layout lock, and that it holds no copy.
    pub fn retire(&self, epoch: u64) {
        self.close(true);
        self.set_listing(Listing::Retired);
        self.epoch.store(epoch, SeqCst);
    }

    fn last(&self) -> &Succession {
        let all = std::iter::successors(Some(&self.members), |it| it.next.get().map(|it| &**it));
        all.last().unwrap_or(&self.members)
    }

    pub fn member(&self) -> &Member {
        &self.last().member
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.member().endpoint
    }

    pub fn listing(&self) -> Listing {
        use Listing::{Listed, Removed, Retired, Unlisted};
        [Listed, Unlisted, Removed, Retired][usize::from(self.listing.load(SeqCst))]
    }

    pub fn set_listing(&self, listing: Listing) {
        self.listing.store(listing as u8, SeqCst);
    }

    pub fn is_retired(&self) -> bool {
        self.listing() == Listing::Retired
    }

    /// Whether its copies are to move elsewhere.
    pub fn is_leaving(&self) -> bool {
        self.draining.load(Relaxed) || matches!(self.listing(), Listing::Removed | Listing::Retired)
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Says whether it was closed before.
    pub fn close(&self, is_closed: bool) -> bool {
        self.is_closed.swap(is_closed, SeqCst)
    }

    /// Whether it has failed to answer, if only for a moment.
    pub fn is_doubted(&self) -> bool {
        self.silent.load(SeqCst) || self.lag.is_late()
    }

    /// Whether a copy there can be counted on.
    pub fn is_sound(&self) -> bool {
        self.is_up() && !self.lag.is_late() && !self.is_leaving()
    }

    pub fn name(&self) -> &str {
        &self.endpoint().name
    }

    pub fn is_disk(&self) -> bool {
        self.is_disk.load(Relaxed)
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
                unreachable("cannot be reached: connection refused", self.endpoint().start_hint)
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
