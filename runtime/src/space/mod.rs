//! The managed mappings, and the pager that serves them.
//!
//! Pages move under the read lock; mappings change under the write lock.
//!
//! The pager starts only when the mappings that the program can touch exceed its budget. Until then
//! they are merely listed, so a program that fits runs with no thread of ours and no trapped fault.

mod advice;
mod calls;
mod hold;
mod huge;
mod loans;
mod locks;
mod overcommit;
mod own_memory;
pub(crate) mod regions;
mod remap;
mod shared;
mod zeros;

pub use advice::*;
pub use calls::*;
pub use loans::{concerns_pager, userfaultfd_request};
pub use locks::*;
pub use overcommit::is_absurd;
pub use own_memory::{Transfer, is_memory_file, note_seek};
pub use remap::mremap;
pub use shared::{expect_file_size, memfd_create};

use crate::control::{self, Inheritance};
use crate::ledger::{Contents, Ledger, Standing};
use crate::pager::Pager;
use crate::pages::{PAGE_BYTES, Run};
use crate::process::setup::Setup;
use crate::process::{crew, foreign_malloc, owner, report, setup, shield};
use crate::tape;
use crate::worker::Scope;
use farmem_settings::MIN_LOCAL_BYTES;
use farmem_store::descriptors::Sheltered;
use farmem_uffd::Uffd;
use farmem_uffd::sys::{self, Errno, int};
use regions::{Exit, Regions, Traits};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// With `--resizable`, processes this small still go without a pager: scripts start many of them.
const RESIZABLE_FROM_BYTES: u64 = 16 << 20;

pub(crate) struct Space {
    pub regions: Regions,
    /// The pager, and the program's copy of its userfaultfd.
    paging: Option<(&'static Pager, ManuallyDrop<Sheltered>)>,
    /// Whether `mlockall(MCL_FUTURE)` is in force, and if so whether it fills new mappings.
    locks_future: Option<bool>,
    loans: loans::Loans,
}

static SPACE: RwLock<Space> = RwLock::new(Space {
    regions: Regions::new(),
    paging: None,
    locks_future: None,
    loans: loans::Loans::new(),
});

pub(crate) fn read() -> RwLockReadGuard<'static, Space> {
    let space = SPACE.read().unwrap_or_else(PoisonError::into_inner);
    if crew::is_dismissed() {
        drop(space);
        crew::leave();
    }
    space
}

/// Whether the runtime's own calls, or a process without a budget, should go straight through.
fn bypasses() -> bool {
    shield::is_inside() || setup::is_read() && setup::current().is_none()
}

/// The status of one of the program's files, by the call that libc would make.
fn status_of(fd: i32) -> Option<libc::stat> {
    // SAFETY: zeros are a valid `stat`, which the call fills.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(fd, &raw mut status) == 0).then_some(status)
    }
}

pub(crate) fn write() -> RwLockWriteGuard<'static, Space> {
    SPACE.write().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn start_if_over_budget() {
    write().expect_growth(0);
}

/// Locks the address space for a change that may make `pages` more pages accessible.
fn write_for_growth(pages: usize) -> RwLockWriteGuard<'static, Space> {
    // Another library's constructor may fill memory before ours has run.
    if !setup::is_read()
        && (read().regions.accessible_pages() + pages) * PAGE_BYTES
            > 4 * crate::fit::<usize, _>(MIN_LOCAL_BYTES)
        // Reading the settings may allocate, and this call may come from that very allocator.
        && foreign_malloc::calloc().is_none()
    {
        setup::configure();
    }
    write()
}

/// Whether the process can spare the pager a thread and a descriptor just now.
fn can_start() -> bool {
    // The pager would die with a `vfork` child, and take the parent's far pages along.
    if !owner::is_current() {
        return false;
    }
    // SAFETY: the calls take no pointer, and close only what they opened.
    let spare = unsafe {
        sys::call(libc::SYS_eventfd2, [0, int(libc::EFD_CLOEXEC)])
            .and_then(|fd| sys::call(libc::SYS_close, [fd]))
    };
    if spare == Err(Errno(libc::EMFILE)) {
        report::warn_once!(
            "memory stays local, beyond the budget, while the program has no descriptor to spare\n  \
             fix: raise the limit on open files (ulimit -n)"
        );
        return false;
    }
    if crew::is_forbidden() {
        report::warn_once!(
            "this process's memory stays local, because it can start no thread after changing the \
             PID namespace of its children\n  fix: do the work in a child"
        );
    }
    !crew::is_forbidden()
}

impl Space {
    pub fn pager(&self) -> Option<&'static Pager> {
        self.paging.as_ref().map(|(pager, _)| *pager)
    }

    /// The pager and its scope, for a thread of the program.
    pub fn scope(&self) -> Option<(&'static Pager, Scope<'_>)> {
        let (pager, uffd) = self.paging.as_ref()?;
        Some((pager, Scope { regions: &self.regions, uffd: Uffd::new(uffd.as_fd()) }))
    }

    fn ledger(&self, work: impl FnOnce(&mut Ledger)) {
        if let Some(pager) = self.pager() {
            pager.ledger(work);
            pager.statistics.publish();
        }
    }

    /// Starts the pager if `pages` more accessible pages would exceed the budget.
    fn expect_growth(&mut self, pages: usize) {
        let bytes = ((self.regions.accessible_pages() + pages) * PAGE_BYTES) as u64;
        let is_needed = |Setup { settings, .. }: &Setup| {
            bytes > settings.local_bytes
                || settings.resizable && bytes > RESIZABLE_FROM_BYTES
                || tape::needs_pager()
        };
        if self.paging.is_none() && setup::current().is_some_and(is_needed) && can_start() {
            self.start(None);
            self.take_stock(Run::ALL);
        }
    }

    /// Enters the pages that `run` got before the pager watched it, if the pager has started.
    fn take_stock(&mut self, run: Run) {
        if self.paging.is_none() {
            return;
        }
        let with_movability = |(part, traits): (Run, Traits)| (part, traits.exit() == Exit::Move);
        for whole in huge::split(&self.regions.within(run).map(with_movability).collect::<Vec<_>>())
        {
            self.regions.update(whole, |traits| traits.pinned = true);
        }
        for (part, traits) in self.regions.within(run) {
            if traits.protection != libc::PROT_NONE {
                self.adopt(part);
            }
        }
    }

    fn start(&mut self, inheritance: Option<Inheritance>) {
        let setup = setup::current().expect("only a configured process pages");
        let (uffd, inherits) = (setup.open_uffd(), inheritance.is_some());
        self.paging = Some((control::start(setup, &uffd, inheritance), ManuallyDrop::new(uffd)));
        for (run, _) in self.regions.within(Run::ALL).collect::<Vec<_>>() {
            match self.register(run) {
                Ok(()) => {}
                Err(errno) if inherits && errno.0 != libc::EINVAL => {
                    report::kernel_refused("watch a child's memory", errno)
                }
                // It was unmapped or replaced by a raw system call.
                Err(_) => self.unmanage(run),
            }
        }
    }

    /// Becomes a forked child's copy.
    pub fn descend(&mut self, mut inheritance: Option<Inheritance>) {
        self.locks_future = None;
        tape::switch_off();
        for (run, traits) in self.loans.lent.within(Run::ALL).collect::<Vec<_>>() {
            if traits.dont_fork {
                self.loans.forget(run);
            }
        }
        for (run, traits) in self.regions.within(Run::ALL).collect::<Vec<_>>() {
            if traits.dont_fork {
                self.regions.remove(run);
            } else if traits.locked {
                self.regions.update(run, |traits| traits.locked = false);
            }
            match &mut inheritance {
                Some(heir) if traits.dont_fork || traits.wipe_on_fork => heir.ledger.forget(run),
                Some(heir) if traits.locked => heir.ledger.review(&self.regions, run),
                _ => {}
            }
        }
        if inheritance.is_some() {
            self.start(inheritance);
        }
    }

    /// Frees the mappings for another userfaultfd. Closing this one may not, while a child has a copy.
    pub fn stop_watching(&mut self) {
        for (run, _) in self.regions.within(Run::ALL).collect::<Vec<_>>() {
            let _ = self.with_uffd(|uffd| uffd.unregister(run.extent()));
        }
    }

    /// Starts a new pager in place of one whose threads were dismissed.
    pub fn resume(&mut self, inheritance: Inheritance) {
        tape::switch_off();
        self.start(Some(inheritance));
    }

    /// Gives `advice` to what a forked child should have of `run`, if the pager has started.
    ///
    /// It is `MADV_DONTFORK` except during a fork that the runtime knows of. So the child of any
    /// other fork dies on touching managed memory, and does not take its far pages for zeros.
    pub fn advise_heirlooms(&self, run: Run, advice: i32) {
        let inherited = |(_, traits): &(Run, Traits)| self.paging.is_some() && !traits.dont_fork;
        let mut parts = self.regions.within(run).filter(inherited).map(|(part, _)| part).peekable();
        while let Some(mut joined) = parts.next() {
            while let Some(next) = parts.next_if(|next| next.first == joined.end) {
                joined.end = next.end;
            }
            // SAFETY: this advice changes no contents.
            let advise = |run: Run| unsafe { sys::madvise(run.extent(), advice) };
            // The kernel stops at a sealed mapping.
            if advise(joined).is_err() {
                self.regions.within(joined).for_each(|(part, _)| _ = advise(part));
            }
        }
    }

    /// Makes faults in `run` trap, if the pager has started.
    fn register(&mut self, run: Run) -> sys::Result<()> {
        own_memory::note_managed(run);
        if self.paging.is_some() {
            // SAFETY: this advice changes no contents. Pages come and go one by one from now on.
            let _ = unsafe { sys::madvise(run.extent(), libc::MADV_NOHUGEPAGE) };
        }
        self.with_uffd(|uffd| uffd.register(run.extent()))?;
        if self.paging.is_some() {
            // SAFETY: this advice changes no contents. `advise_heirlooms` gives its purpose.
            let _ = unsafe { sys::madvise(run.extent(), libc::MADV_DONTFORK) };
        }
        Ok(())
    }

    /// Makes a request of the userfaultfd, if the pager has started.
    fn with_uffd(&mut self, request: impl Fn(Uffd<'_>) -> sys::Result<()>) -> sys::Result<()> {
        let attempt = |space: &Self| space.scope().map_or(Ok(()), |(_, scope)| request(scope.uffd));
        attempt(self).or_else(|errno| match errno {
            Errno(libc::EBADF | libc::ENOTTY) => self.recover_uffd().and_then(|()| attempt(self)),
            _ => Err(errno),
        })
    }

    /// Takes a new copy of the userfaultfd from the pager's table, after a raw system call closed the
    /// program's. Needs Linux 6.9.
    #[cold]
    fn recover_uffd(&mut self) -> sys::Result<()> {
        let Some((pager, uffd)) = &mut self.paging else { return Ok(()) };
        let (thread, number) = pager.private_uffd;
        // SAFETY: neither call takes a pointer, and each result is a new descriptor.
        let copy = unsafe {
            let pidfd = sys::call(libc::SYS_pidfd_open, [int(thread), int(libc::O_EXCL)])?;
            let copy = sys::call(libc::SYS_pidfd_getfd, [pidfd, int(number)]);
            let _ = sys::call(libc::SYS_close, [pidfd]);
            OwnedFd::from_raw_fd(crate::fit(copy?))
        };
        let copy = Sheltered::new(copy).map_err(|_| Errno(libc::EMFILE))?;
        std::mem::replace(&mut **uffd, copy).disown();
        Ok(())
    }

    /// Enters the pages of `run` that are mapped already.
    fn adopt(&self, run: Run) {
        self.ledger(|ledger| {
            let (mut rest, mut present) = (run, [0_u8; 4096]);
            while !rest.is_empty() {
                let part = rest.take(present.len());
                if sys::find_present(part.extent(), &mut present).is_ok() {
                    let mapped = part.pages().zip(present).filter(|&(_, present)| present == 1);
                    mapped.for_each(|(page, _)| {
                        ledger.admit(page, Contents::Dirty, Standing::default())
                    });
                }
                rest = rest.skip(part.len());
            }
            ledger.review(&self.regions, run);
        });
    }

    /// Forgets whatever was at `run`.
    fn unmanage(&mut self, run: Run) {
        self.ledger(|ledger| ledger.forget(run));
        self.regions.remove(run);
        self.loans.forget(run);
    }

    /// Manages the fresh mapping at `run`, which was unmanaged.
    fn manage(&mut self, run: Run, traits: Traits) {
        self.expect_growth(traits.accessible_pages(run));
        if let Err(errno) = self.register(run) {
            return report::warn_once!(
                "some memory stays local, because it cannot be watched: {errno}"
            );
        }
        self.regions.insert(run, traits);
        tape::mapped(run);
        if traits.locked && traits.protection != libc::PROT_NONE {
            self.adopt(run);
        }
    }

    /// Changes the traits of the managed parts of `run`.
    fn update(&mut self, run: Run, change: impl Fn(&mut Traits)) {
        self.loans.lent.update(run, &change);
        if self.regions.update(run, change) {
            self.ledger(|ledger| ledger.review(&self.regions, run));
        }
    }
}
