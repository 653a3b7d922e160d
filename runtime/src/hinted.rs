//! What hinted programs call. The misses that a hint catches are served on the thread that hinted.

use crate::address_space::{self, GATE, PAGES};
use crate::host::setup;
use farmem_hints::abi::{self, Hint};
use farmem_pager::{HintContext, Pending, is_ready, pages_of};
use farmem_pages::{Page, Run};
use farmem_settings::stats::Counter;
use farmem_sys::{events, shield};
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Another thread may take this one's completion off the lane, so no sleep is long.
const MAX_SLEEP: Duration = Duration::from_millis(1);
/// How long a blocked thread polls before it sleeps.
const SPIN: Duration = Duration::from_micros(50);
/// Nothing signals the end of another thread's work on a page.
const BUSY_SLEEP: Duration = Duration::from_micros(50);
const PREFETCH_CHUNK: usize = 64;
const MIN_PREFAULT_BYTES: usize = 16 << 10;

/// What hinted programs call.
pub const RUNTIME: abi::Runtime = abi::Runtime {
    size: size_of::<abi::Runtime>(),
    directory: PAGES.directory(),
    begin,
    poll,
    wait,
    prefetch,
    statistic,
};

/// How many threads hinted before this one.
fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: Cell<Option<usize>> = const { Cell::new(None) });
    let number = NUMBER.get().unwrap_or_else(|| THREADS.fetch_add(1, Relaxed));
    NUMBER.set(Some(number));
    number
}

/// Runs `work` if the pager has started, and sees its writes through. It waits for the store only
/// while it holds no lock. The caller is shielded.
pub(crate) fn with_context<T>(work: impl FnOnce(HintContext<'_>) -> T) -> Option<T> {
    let mut space = address_space::read();
    let paging = space.paging()?;
    let own = paging.hints.index_for(thread_number());
    if !paging.hints.has_lanes(own) {
        drop(space);
        GATE.enter().inspect(|pass| paging.hints.open_lanes(own, pass));
        space = address_space::read();
    }
    let outcome = work(paging.hints.context(space.scope()?, own));
    paging.statistics.publish();
    let mut watch = Vec::new();
    while let Some(timeout) = paging.hints.context(space.scope()?, own).finish_writes(&mut watch) {
        drop(space);
        events::wait(&watch, timeout.min(MAX_SLEEP));
        watch.clear();
        space = address_space::read();
    }
    Some(outcome)
}

/// Whether `test` holds for all of the hint's pages. Takes no lock.
fn all_pages(hint: &Hint, test: impl Fn(Page, bool) -> bool) -> bool {
    let run = pages_of(hint);
    run.len() <= abi::LEAF_WORDS && run.pages().all(|page| test(page, hint.write))
}

/// Tells the policy of an access, and says whether it will go through without a trap.
fn touch(page: Page, write: bool) -> bool {
    PAGES.existing(page).is_none_or(|word| word.touch(write))
}

/// The same for all of a hint's pages.
pub(crate) fn touch_all(hint: &Hint) -> bool {
    all_pages(hint, touch)
}

fn is_all_ready(hint: &Hint) -> bool {
    all_pages(hint, |page, write| is_ready(&PAGES, page, write))
}

extern "C" fn begin(hint: &Hint) -> bool {
    let hint = *hint;
    touch_all(&hint) || shield::run(move || with_context(|it| it.begin(&hint))).unwrap_or(true)
}

extern "C" fn poll(hint: &Hint) -> bool {
    let hint = *hint;
    is_all_ready(&hint)
        || shield::run(move || {
            let pending = with_context(|it| it.advance(&hint)).flatten();
            // What it waits for may need this very CPU: a server on this machine does.
            pending.inspect(|_| std::thread::yield_now()).is_none()
        })
}

extern "C" fn wait(hint: &Hint) {
    let hint = *hint;
    let mut registers = [0; 17];
    // Runahead starts from the snapshot, and so returns to the program at once.
    if !is_all_ready(&hint) && !farmem_sys::arch::snapshot(&mut registers) {
        shield::run(move || {
            let last = run_ahead(&hint, &registers);
            block(&hint);
            // Nobody maps a hinting thread's pages while it computes, so it sees its batch in.
            last.inspect(|page| {
                block(&Hint { address: page.address(), size: 1, write: false, ..hint })
            });
        });
    }
}

/// Runs ahead of a hint that leaves the guessing to us, if its read takes a round trip. Gives the
/// last page that was fetched.
fn run_ahead(hint: &Hint, registers: &[u64; 17]) -> Option<Page> {
    let runahead =
        crate::runahead::current().filter(|it| hint.rdahead == 0 && it.serves_hints())?;
    with_context(|context| runahead.look_ahead_of_hint(context, hint, registers))?
}

fn block(hint: &Hint) {
    let Some(paging) = address_space::read().paging() else { return };
    let (began, mut watch) = (Instant::now(), Vec::new());
    loop {
        let pending = with_context(|context| {
            watch.clear();
            let Pending::Read(index) = context.advance(hint)? else {
                return Some((None, Some(BUSY_SLEEP)));
            };
            let arm = || context.with_worker(index, |worker| worker.arm(&mut watch));
            Some((Some(paging.hints.wait_on(index)), (began.elapsed() > SPIN).then(arm).flatten()))
        });
        let Some((_waiting, sleep)) = pending.flatten() else { break };
        match sleep.filter(|_| began.elapsed() > SPIN) {
            Some(timeout) => events::wait(&watch, timeout.min(MAX_SLEEP)),
            None => std::thread::yield_now(),
        }
    }
    paging.pager.note_stall(began.elapsed());
}

/// Starts to bring in `runs`, as far as they are managed. The caller is shielded.
pub(crate) fn bring_ahead(runs: impl Iterator<Item = Run>) {
    with_context(|context| context.bring_ahead(runs));
}

/// Passes on a block that the allocator has just handed out, having mapped its fresh pages if the
/// settings ask for that. Smaller blocks share pages that a trap maps in runs.
#[inline]
pub fn prefault<T>(block: *mut T, bytes: usize) -> *mut T {
    #[cold]
    fn map(run: Run) {
        shield::run(move || with_context(|context| context.prefault(run)));
    }
    if bytes >= MIN_PREFAULT_BYTES && setup::current().is_some_and(|setup| setup.settings.prefault)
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
        let far = chunk.iter().map(|&address| Page::of(address)).filter(|&page| PAGES.is_far(page));
        let found = pages.iter_mut().zip(far).map(|(place, page)| *place = page).count();
        if found > 0 {
            shield::run(move || bring_ahead(pages[..found].iter().map(|&page| Run::new(page, 1))));
        }
    }
}

unsafe extern "C" fn statistic(name: *const c_char) -> u64 {
    // SAFETY: the caller passes a string.
    let counter = unsafe { CStr::from_ptr(name) }.to_str().ok().and_then(Counter::from_name);
    let read = move || Some(address_space::read().pager()?.config.status[counter?].load(Relaxed));
    shield::run(read).unwrap_or(0)
}
