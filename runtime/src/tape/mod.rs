//! Recording a program's page order, and prefetching by a tape of it.
//!
//! `farmem-tape` decides; this module names mappings and threads for it, and has the pager do what
//! it says. Without a tape, every entry here is one load and a branch.
//!
//! The session's lock comes after all others. Its holder also holds the address space's lock, so a
//! `fork` never copies it locked. A forked child neither records nor follows a tape.

mod follower;
mod request;
mod threads;
mod tracer;

pub(crate) use follower::Victims;
pub use threads::number_thread;

use crate::{address_space, lock};
use farmem_pager::{Advice, Pager, Planner, Scope, Worker};
use farmem_pages::{PAGE_BYTES, Run};
use farmem_settings::Settings;
use farmem_sys::{report, shield};
use farmem_tape::{Names, Player};
use farmem_uffd::Fault;
use farmem_uffd::sys::{self, int};
use request::Request;
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{LazyLock, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// What the begin and end calls of programs reach.
pub const CALLS: farmem_hints::tape::Calls = farmem_hints::tape::Calls { mark };

/// The smallest mapping that is aligned to its size, and the largest alignment.
const ALIGNED_BYTES: std::ops::Range<usize> = 64 << 10..2 << 20;
const DRAIN_SLEEP: Duration = Duration::from_micros(200);

/// Whether this process has a use for a tape. Mappings made before that is known are named too.
static USE: AtomicU8 = AtomicU8::new(UNKNOWN);
const UNKNOWN: u8 = 0;
const OFF: u8 = 1;
const ON: u8 = 2;

/// Whether the tracer or the tape has to see every miss, so that hints stand aside.
static STEERING: AtomicBool = AtomicBool::new(false);

/// Whether the program is being recorded, and makes begin and end calls.
static MARKING: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
struct Session {
    names: Names,
    threads: threads::Numbers,
    /// What the settings ask for, until the pager starts.
    request: Option<Request>,
    /// The latest begin (true) or end call.
    mark: Option<bool>,
    recording: Option<tracer::Recording>,
    /// It reads its tape by a descriptor of the pager's table.
    player: Option<Player>,
}

fn session() -> MutexGuard<'static, Session> {
    static SESSION: LazyLock<Mutex<Session>> = LazyLock::new(Mutex::default);
    lock(&SESSION)
}

/// Whether this process records, or follows a tape, or will once it pages.
pub fn is_on() -> bool {
    USE.load(Relaxed) == ON
}

fn is_steering() -> bool {
    STEERING.load(Relaxed)
}

/// Reads what is asked of this process. The caller is shielded.
pub(crate) fn configure(settings: &Settings) {
    match Request::read(settings) {
        Some(request) => {
            request.prepare();
            session().request = Some(request);
            USE.store(ON, Relaxed);
        }
        None => switch_off(),
    }
}

/// Stops all work for tapes in this process, without taking a lock.
pub(crate) fn switch_off() {
    USE.store(OFF, Relaxed);
    STEERING.store(false, Relaxed);
    MARKING.store(false, Relaxed);
}

/// Whether the pager must start whatever the budget.
pub(crate) fn needs_pager() -> bool {
    is_on() && matches!(session().request, Some(Request::Record { .. }))
}

/// The address to suggest for a new mapping that the program leaves to the kernel, or zero.
///
/// Allocators round a mapping's start up to an alignment of their own. From a start that is aligned
/// already, that gives the same offsets in every run.
pub(crate) fn suggest_address(bytes: usize) -> usize {
    if !is_on() || bytes < ALIGNED_BYTES.start {
        return 0;
    }
    let align = ALIGNED_BYTES.end.min(1 << bytes.ilog2());
    let Some(room) = bytes.checked_add(align - PAGE_BYTES) else { return 0 };
    let flags = int(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
    // SAFETY: this maps addresses that were free, and unmaps only those.
    unsafe {
        let Ok(start) = sys::call(libc::SYS_mmap, [0, room, 0, flags, int(-1)]) else { return 0 };
        let _ = sys::call(libc::SYS_munmap, [start, room]);
        start.next_multiple_of(align)
    }
}

/// Names a mapping that the calling thread has made.
pub(crate) fn mapped(run: Run) {
    if USE.load(Relaxed) != OFF {
        let session = &mut *session();
        let thread = session.threads.of(farmem_sys::thread::current_id());
        session.names.mapped(thread, run.first.address(), run.extent().bytes);
    }
}

extern "C" fn mark(inside: c_int) {
    if !is_on() {
        return;
    }
    let inside = inside != 0;
    address_space::exclusively(move || {
        let session = &mut *session();
        session.mark = Some(inside);
        if let Some(player) = &mut session.player {
            player.set_playing(inside);
        }
        tracer::mark(session, inside);
        session.steer();
    });
    // The traced part must start with no page mapped.
    while address_space::exclusively(|| session().recording.as_ref().is_some_and(|it| it.draining))
    {
        shield::run(|| std::thread::sleep(DRAIN_SLEEP));
    }
}

impl Session {
    fn steer(&self) {
        MARKING.store(self.recording.is_some() && self.mark.is_some(), Relaxed);
        let tracing = self.recording.is_some() && self.mark != Some(false);
        STEERING.store(tracing || self.player.as_ref().is_some_and(Player::is_following), Relaxed);
    }
}

/// The part that runs on the pager's threads.
pub(crate) struct Driver {
    role: Role,
    /// The planner that there would be without a tape.
    fallback: Box<dyn Planner>,
}

enum Role {
    Off,
    Tracer(tracer::Tracer),
    Follower(follower::Follower),
}

impl Driver {
    /// Starts the trace or opens the tape. Call on the control thread.
    pub fn start(pager: &'static Pager, fallback: Box<dyn Planner>) -> Self {
        let session = &mut *session();
        let started = session.request.take().map(|request| request.start(pager, session));
        session.steer();
        let role = started.unwrap_or(Ok(Role::Off)).unwrap_or_else(|error| {
            give_up(error);
            Role::Off
        });
        Self { role, fallback }
    }
}

impl Planner for Driver {
    fn advise(
        &mut self,
        worker: &mut Worker,
        scope: Scope<'_>,
        fault: Fault,
        now: Instant,
    ) -> Advice {
        let advice = match &mut self.role {
            _ if !is_on() || fault.kind() == farmem_uffd::FaultKind::Protected => Advice::Usual,
            Role::Off => Advice::Usual,
            Role::Tracer(tracer) => return tracer.advise(worker, scope, fault, now),
            Role::Follower(follower) => follower.advise(worker, scope, fault),
        };
        if advice == Advice::Usual {
            self.fallback.advise(worker, scope, fault, now)
        } else {
            advice
        }
    }

    fn look_ahead(&mut self, worker: &mut Worker, scope: Scope<'_>, fault: Fault, marker: bool) {
        match &self.role {
            Role::Tracer(_) if is_on() => {}
            // The fallback would hide the faults by which a thread's place is found. It still hears
            // of its own markers, or it would take its runs for wasted.
            Role::Follower(it) if is_on() && !it.is_suspended && !marker => {
                it.fault_was_unexplained()
            }
            _ => self.fallback.look_ahead(worker, scope, fault, marker),
        }
    }

    fn act(&mut self, worker: &mut Worker, scope: Scope<'_>) -> bool {
        self.fallback.act(worker, scope)
            | match &mut self.role {
                Role::Off => false,
                Role::Tracer(tracer) => tracer.act(worker, scope),
                Role::Follower(follower) => follower.fetch(worker, scope),
            }
    }

    /// A begin or end call waits for the pager, and cannot wake it.
    fn longest_sleep(&self) -> Duration {
        if MARKING.load(Relaxed) { DRAIN_SLEEP } else { self.fallback.longest_sleep() }
    }
}

/// A tape only ever affects speed, so no failure of one ends the program.
fn give_up(error: farmem_settings::Error) {
    report::warn(format_args!("{}; going on without a tape\n  fix: {}", error.cause, error.fix));
    switch_off();
}
