//! The tracer: the pager itself, with one microset as its whole resident set.
//!
//! A page that one thread has mapped would go unseen when another touches it. So threads take
//! turns: the faults of the others wait until the open microset is full, or its thread falls quiet
//! or repeats itself. Each turn starts with no page mapped.

use super::{Session, give_up, is_on, session};
use crate::address_space::{self, PAGES};
use farmem_pager::{Advice, FetchRequest, Reclaimed, Scope, Urgency, Worker};
use farmem_pages::{Page, Run, State};
use farmem_settings::Error;
use farmem_sys::report;
use farmem_tape::{Program, Recorder, Shelf, Thread};
use farmem_uffd::{Fault, FaultKind};
use std::ffi::{c_int, c_void};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// A thread that has not faulted for this long may be waiting for one that has.
const QUIET: Duration = Duration::from_millis(5);

/// What the program has that hands work to whichever thread is free.
static SCHEDULER: OnceLock<&str> = OnceLock::new();

unsafe extern "C" {
    fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
}

pub struct Recording {
    recorder: Recorder,
    path: PathBuf,
    /// Where the automatic mode keeps the trace of a run that succeeds.
    shelf: Option<Shelf>,
    /// Whether the open microset is over, and its pages are being unmapped.
    pub draining: bool,
}

impl Recording {
    pub fn create(
        path: PathBuf,
        shelf: Option<Shelf>,
        program: &Program,
        microset_pages: u32,
    ) -> Result<Self, Error> {
        let recorder = Recorder::create(&path, program, microset_pages)?;
        Ok(Self { recorder, path, shelf, draining: true })
    }

    fn finish(self, status: c_int) -> Result<(), Error> {
        self.recorder.finish()?;
        match self.shelf {
            Some(shelf) if status == 0 => shelf.keep(&self.path)?,
            Some(_) => _ = std::fs::remove_file(&self.path),
            None => {}
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Tracer {
    /// When the thread whose turn it is was last known to be at work.
    active_at: Option<Instant>,
    /// Pages that have been recorded on a guess and are yet to be mapped, and whether for writing.
    guessed: Vec<(Page, bool)>,
}

impl Tracer {
    pub fn advise(
        &mut self,
        worker: &Worker,
        scope: Scope<'_>,
        fault: Fault,
        now: Instant,
    ) -> Advice {
        let Session { names, threads, recording, mark, .. } = &mut *session();
        let Some(Recording { recorder, draining, .. }) =
            recording.as_mut().filter(|_| *mark != Some(false))
        else {
            return Advice::Usual;
        };
        let (thread, page) = (threads.of(fault.thread), Page::of(fault.address));
        if let Some(scheduler) = SCHEDULER.get().filter(|_| thread != Thread(0)) {
            report::warn_once!(
                "the program is probably not oblivious: with {scheduler}, its threads divide their work \
                 anew in each run, and a tape will not fit\n  fix: give each thread a fixed part, as \
                 OpenMP's schedule(static) does, or run it without a tape"
            );
        }
        let is_others_turn = recorder.owner().is_some_and(|owner| owner != thread);
        if worker.is_awaited() {
            self.active_at = Some(now);
        }
        *draining |= match is_others_turn {
            true => recorder.is_circling() || self.active_at.is_none_or(|at| now - at > QUIET),
            false => recorder.is_full_for(page.address()),
        };
        if *draining || is_others_turn {
            return Advice::Wait;
        }
        self.active_at = Some(now);
        recorder.touch(names, thread, page.address(), PAGES.state(page) == State::Untouched);
        let write = fault.kind() == FaultKind::Write;
        if write {
            recorder.written(names, page.address());
        }
        let region = scope.regions.find(page).filter(|(_, traits)| traits.takes_guesses());
        let is_inside = |next: &Page| region.is_some_and(|(region, _)| region.contains(*next));
        for next in recorder.guess(fault.address).map(Page::of).take_while(is_inside) {
            if let state @ (State::Far { .. } | State::Untouched) = PAGES.state(next) {
                recorder.touch(names, thread, next.address(), state == State::Untouched);
                self.guessed.push((next, write));
            }
        }
        Advice::Exact
    }

    /// Maps the pages that were guessed, before their thread wakes. Says whether it did anything.
    pub fn act(&mut self, worker: &mut Worker, scope: Scope<'_>) -> bool {
        self.guessed.sort_unstable();
        for pages in self.guessed.chunk_by(|a, b| (a.0 + 1, a.1) == *b) {
            let (first, foreseen_write) = pages[0];
            let request =
                FetchRequest { urgency: Urgency::Ahead, foreseen_write, ..FetchRequest::default() };
            if let Some((region, _)) = scope.regions.find(first) {
                worker.bring(scope, Run::new(first, pages.len()).within(region), request);
            }
        }
        self.guessed.clear();
        drain(worker, scope)
    }
}

/// Goes on unmapping a microset that is over, and closes it when done. Says whether it did anything.
fn drain(worker: &mut Worker, scope: Scope<'_>) -> bool {
    if !session().recording.as_ref().is_some_and(|recording| recording.draining) {
        return false;
    }
    let outcome = worker.evict(scope, |picker| picker.take_by_policy(|_| false));
    let session = &mut *session();
    let Some(Recording { recorder, draining, .. }) = &mut session.recording else { return false };
    match outcome {
        Reclaimed::Blocked => return false,
        Reclaimed::Pages(_) => {
            worker.last_written().for_each(|page| recorder.written(&session.names, page.address()));
        }
        Reclaimed::Nothing => {
            *draining = false;
            let closed = recorder.close_microset();
            check(session, closed);
        }
    }
    true
}

/// Follows a begin or an end call.
pub(super) fn mark(session: &mut Session, inside: bool) {
    let Some(recording) = &mut session.recording else { return };
    recording.draining = true;
    if inside {
        let marked = recording.recorder.begin();
        check(session, marked);
    }
}

fn check(session: &mut Session, written: Result<(), Error>) {
    if let Err(error) = written {
        // A trace with a hole would pass for a whole one.
        session.recording.take().into_iter().for_each(|it| _ = std::fs::remove_file(it.path));
        give_up(error);
    }
}

/// Call before the program runs, while its environment is safe to read.
pub fn look_for_scheduler() {
    let schedule = std::env::var("OMP_SCHEDULE").unwrap_or_default();
    if let Some(found) = farmem_tape::dynamic_scheduler("/proc/self/exe".as_ref(), &schedule) {
        let _ = SCHEDULER.set(found);
    }
}

/// Has the trace completed after all of the program's own exit handlers.
pub fn finish_at_exit() {
    extern "C" fn finish(status: c_int, _: *mut c_void) {
        if is_on() {
            address_space::exclusively(move || {
                let session = &mut *session();
                if let Some(Err(error)) = session.recording.take().map(|it| it.finish(status)) {
                    report::warn(error);
                }
                session.steer();
            });
        }
    }
    // SAFETY: the handler is in a library that is never unloaded.
    unsafe { on_exit(finish, std::ptr::null_mut()) };
}
