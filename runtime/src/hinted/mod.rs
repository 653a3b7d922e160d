//! Misses that a hint catches, served on the thread that hinted.
//!
//! A hint only predicts: whatever this path leaves undone, the access traps and the control thread
//! does. So no step here insists for long, and a page that leaves again is not fetched again.

mod miss;
mod seats;

pub(crate) use seats::Workers;

use crate::pages::word::State;
use crate::pages::{Page, Run, table};
use crate::process::{setup, shield};
use crate::worker::{Urgency, Want};
use farmem_hints::abi::{self, Hint};
use farmem_settings::stats::Counter;
use miss::Pending;
use seats::{own_seat, visit};
use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How long a blocked thread polls before it sleeps.
const SPIN: Duration = Duration::from_micros(50);
/// Nothing signals the end of another thread's work on a page.
const BUSY_SLEEP: Duration = Duration::from_micros(50);
const PREFETCH_CHUNK: usize = 64;
const MIN_PREFAULT_BYTES: usize = 16 << 10;

/// What hinted programs call.
pub const RUNTIME: abi::Runtime = abi::Runtime {
    size: size_of::<abi::Runtime>(),
    directory: &table::DIRECTORY,
    begin,
    poll,
    wait,
    prefetch,
    statistic,
};

fn span(hint: &Hint) -> Run {
    Run::covering(hint.address, hint.size.max(1))
}

/// Whether `test` holds for all of the hint's pages. Takes no lock.
fn all_pages(hint: &Hint, test: fn(Page, bool) -> bool) -> bool {
    let run = span(hint);
    run.len() <= abi::LEAF_WORDS && run.pages().all(|page| test(page, hint.write))
}

/// Tells the policy of an access, and says whether it will go through without a trap.
fn touch(page: Page, write: bool) -> bool {
    table::existing(page).is_none_or(|word| word.touch(write))
}

/// The same, but silent: the access that fetched a page is no sign that it will be used again.
fn is_ready(page: Page, write: bool) -> bool {
    match table::state(page) {
        State::Resident { protected, .. } => !(write && protected),
        state => state == State::Foreign,
    }
}

extern "C" fn begin(hint: &Hint) -> bool {
    let hint = *hint;
    all_pages(&hint, touch)
        || shield::run(move || visit(|visit| visit.begin(&hint))).unwrap_or(true)
}

extern "C" fn poll(hint: &Hint) -> bool {
    let hint = *hint;
    all_pages(&hint, is_ready)
        || shield::run(move || {
            let pending = visit(|visit| visit.advance(&hint)).flatten();
            // What it waits for may need this very CPU: a server on this machine does.
            pending.inspect(|_| std::thread::yield_now()).is_none()
        })
}

extern "C" fn wait(hint: &Hint) {
    let hint = *hint;
    if !all_pages(&hint, is_ready) {
        shield::run(move || block(&hint));
    }
}

fn block(hint: &Hint) {
    let began = Instant::now();
    let mut watch = Vec::new();
    loop {
        let pending = visit(|visit| {
            watch.clear();
            let pending = visit.advance(hint)?;
            let Pending::Read { seat } = pending else { return Some((None, Some(BUSY_SLEEP))) };
            let arm = || visit.with_worker(seat, |worker| worker.arm(&mut watch));
            let sleep = (began.elapsed() > SPIN).then(arm).flatten();
            Some((Some(visit.pager.hinted.attend(seat)), sleep))
        });
        let Some((_attending, sleep)) = pending.flatten() else { return };
        match sleep.filter(|_| began.elapsed() > SPIN) {
            Some(timeout) => farmem_store::host::wait(&watch, timeout.min(seats::MAX_SLEEP)),
            None => std::thread::yield_now(),
        }
    }
}

/// Starts to bring in `runs`, as far as they are managed. The caller is shielded.
pub(crate) fn bring_ahead(runs: impl Iterator<Item = Run>) {
    if crate::tape::is_steering() {
        return;
    }
    let want = Want { urgency: Urgency::Ahead, hinted: true, ..Want::default() };
    visit(|visit| {
        visit.with_worker(own_seat(), |worker| {
            for (run, traits) in runs.flat_map(|run| visit.scope.regions.within(run)) {
                if traits.takes_guesses() {
                    visit.bring(worker, run, want);
                }
            }
            worker.poll(visit.scope);
        })
    });
}

/// Passes on a block that the allocator has just handed out, having mapped its fresh pages if the
/// settings ask for that. Smaller blocks share pages that a trap maps in runs.
#[inline]
pub fn prefault<T>(block: *mut T, bytes: usize) -> *mut T {
    #[cold]
    fn map(run: Run) {
        let want = Want { only_zeros: true, hinted: true, ..Want::default() };
        shield::run(move || {
            visit(|visit| {
                let (region, _) = visit.scope.regions.find(run.first)?;
                let run = run.within(region).take(visit.most_pages());
                visit.with_worker(own_seat(), |worker| visit.bring(worker, run, want))
            })
        });
    }
    if bytes >= MIN_PREFAULT_BYTES
        && setup::current().is_some_and(|setup| setup.settings.prefault)
        && !crate::tape::is_steering()
    {
        map(Run::covering(block.addr(), bytes));
    }
    block
}

unsafe extern "C" fn prefetch(addresses: *const usize, count: usize) {
    if count == 0 {
        return;
    }
    // SAFETY: the caller passes `count` addresses.
    for chunk in unsafe { std::slice::from_raw_parts(addresses, count) }.chunks(PREFETCH_CHUNK) {
        // The list may itself be far, so it is copied before any lock is taken.
        let mut pages = [Page::LIMIT; PREFETCH_CHUNK];
        let far = chunk
            .iter()
            .map(|&address| Page::of(address))
            .filter(|&page| matches!(table::state(page), State::Far { .. }));
        let found = pages.iter_mut().zip(far).map(|(place, page)| *place = page).count();
        if found > 0 {
            shield::run(move || bring_ahead(pages[..found].iter().map(|&page| Run::new(page, 1))));
        }
    }
}

unsafe extern "C" fn statistic(name: *const c_char) -> u64 {
    // SAFETY: the caller passes a string.
    let counter = unsafe { CStr::from_ptr(name) }.to_str().ok().and_then(Counter::from_name);
    let read = move || visit(|visit| Some(visit.pager.statistics.status[counter?].load(Relaxed)));
    shield::run(read).flatten().unwrap_or(0)
}
