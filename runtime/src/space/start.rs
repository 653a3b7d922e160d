//! Starting a process's first pager, and telling it which pages a fork shares.
//!
//! The job may ask for a pager at any moment. Its threads are then made before the address space is
//! locked: `pthread_create` waits for any `dlopen` under way, which may be about to map memory.

use crate::address_space::{GATE, Space, write};
use crate::dispatch::{self, Inheritance};
use crate::host::{readiness, setup};
use crate::paging::Paging;
use crate::{job, lock};
use farmem_pager::Linux;
use farmem_pages::{PAGE_BYTES, Page, Run};
use farmem_sys::registry;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_micros(200);
/// How long a thread of the program waits for those threads. It may be the one in `dlopen`.
const LONGEST_WAIT: Duration = Duration::from_millis(200);

/// A pager that watches nothing yet, and the kernel as the program's threads reach it.
pub(super) struct Started(pub &'static Paging, pub Linux);

// SAFETY: it passes only between threads that have the program's table of descriptors.
unsafe impl Send for Started {}

/// Whether a pager is being made outside the lock. It changes under the write lock.
static IS_UNDER_WAY: AtomicBool = AtomicBool::new(false);
static READY: Mutex<Option<Started>> = Mutex::new(None);

/// Whether a pager is part way started, so that the process must not fork.
pub(crate) fn is_under_way() -> bool {
    IS_UNDER_WAY.load(SeqCst)
}

/// Whether a pager can start, which then has a way to print. The caller holds the write lock.
fn can_start() -> bool {
    let setup = setup::current().filter(|setup| readiness::can_start(setup));
    setup.inspect(|setup| readiness::ensure_messages(setup)).is_some()
}

pub(super) fn start_threads(inheritance: Option<Inheritance>) -> Started {
    let setup = setup::current().expect("only a configured process pages");
    let uffd = setup.open_uffd();
    let paging = dispatch::start(setup, &uffd, inheritance);
    Started(paging, Linux::new(uffd, paging.pager.features.process_madvise, None))
}

/// Starts the pager because the job needs this process's memory.
pub(super) fn on_request() {
    loop {
        let space = write();
        if space.paging.is_some() || registry::must_stop() {
            return;
        } else if !GATE.is_shut() {
            if !can_start() {
                return job::overdraw(space.mapped_bytes());
            }
            IS_UNDER_WAY.store(true, SeqCst);
            break;
        }
        drop(space);
        std::thread::sleep(POLL);
    }
    let started = start_threads(None);
    *lock(&READY) = Some(started);
    let mut space = write();
    if space.paging.is_none() {
        space.start_if_able(0);
    }
}

fn wait_until_ready() -> Option<Started> {
    let began = Instant::now();
    while lock(&READY).is_none() && began.elapsed() < LONGEST_WAIT {
        std::thread::sleep(POLL);
    }
    lock(&READY).take().inspect(|_| IS_UNDER_WAY.store(false, SeqCst))
}

impl Space {
    /// The size of the managed mappings that the program can touch.
    pub fn mapped_bytes(&self) -> u64 {
        (self.regions.accessible_pages() * PAGE_BYTES) as u64
    }

    /// Starts the first pager. If it cannot, the job is charged for all of `mapped_bytes`.
    pub fn start_if_able(&mut self, mapped_bytes: u64) {
        let started = match is_under_way() {
            true => wait_until_ready(),
            false => can_start().then(|| {
                job::make_room_for_pager();
                start_threads(None)
            }),
        };
        let Some(started) = started else { return job::overdraw(mapped_bytes) };
        self.watch(started, false);
        self.take_stock(Run::ALL);
        setup::current().inspect(|setup| readiness::keep_descriptors_for_fork(setup));
        if job::has_relatives() {
            let mut pagemap = Pagemap::open();
            self.share(
                Some(&mut |page| pagemap.as_mut().is_none_or(|it| it.is_shared(page))),
                true,
            );
        }
    }

    /// Has the job count once the pages that relatives have too, if this process pages under a limit.
    /// Without `only`, those are all that are resident. `were_held` unless they are new to this process.
    pub fn share(&self, only: Option<&mut dyn FnMut(Page) -> bool>, were_held: bool) {
        if let Some((pager, scope)) =
            self.pager().zip(self.scope()).filter(|_| job::has_relatives())
        {
            let bytes = pager.share(scope, only);
            job::note_shared(pager, if were_held { bytes } else { 0 });
        }
    }
}

/// `/proc/self/pagemap`, with the entries last read.
struct Pagemap {
    file: File,
    first: Option<usize>,
    entries: [u8; 4096],
}

impl Pagemap {
    const ENTRIES: usize = 512;
    /// The last byte of an entry has the bit for "mapped by this process alone".
    const EXCLUSIVE: u8 = 1;

    /// It is closed to a process that has changed its user.
    fn open() -> Option<Self> {
        Some(Self { file: File::open("/proc/self/pagemap").ok()?, first: None, entries: [0; 4096] })
    }

    fn is_shared(&mut self, page: Page) -> bool {
        let first = page.0 - page.0 % Self::ENTRIES;
        if self.first.replace(first) != Some(first)
            && self.file.read_exact_at(&mut self.entries, 8 * first as u64).is_err()
        {
            self.entries.fill(0);
        }
        self.entries[8 * (page.0 - first) + 7] & Self::EXCLUSIVE == 0
    }
}
