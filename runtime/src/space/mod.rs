//! The managed mappings, and the pager that serves them.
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
mod remap;
mod retire;
mod shared;
pub(crate) mod start;
mod zeros;

pub use crate::address_space::exclusively;
pub use advice::*;
pub use calls::*;
pub use loans::{concerns_pager, userfaultfd_request};
pub use locks::*;
pub use overcommit::is_absurd;
pub use own_memory::{Transfer, is_memory_file, note_seek};
pub use remap::mremap;
pub(crate) use retire::bring_all_back;
pub use shared::{expect_file_size, memfd_create};

use crate::address_space::{Space, read, write};
use crate::dispatch::Inheritance;
use crate::glibc::loader;
use crate::host::setup::Setup;
use crate::host::{readiness, setup};
use crate::sharded_lock::WriteGuard;
use crate::{job, tape};
use farmem_pages::regions::{self, Exit, Traits};
use farmem_pages::{PAGE_BYTES, Run};
use farmem_settings::MIN_LOCAL_BYTES;
use farmem_store::descriptors::Sheltered;
use farmem_sys::{report, seccomp, shield};
use farmem_uffd::Uffd;
use farmem_uffd::sys::{self, Errno, int};
use std::mem::ManuallyDrop;
use std::os::fd::{FromRawFd, OwnedFd};

/// With `--resizable`, processes this small still go without a pager: scripts start many of them.
const RESIZABLE_FROM_BYTES: u64 = 16 << 20;

/// Whether the runtime's own calls, or a process that never pages, should go straight through.
fn bypasses() -> bool {
    shield::is_inside() || seccomp::stays_local() || setup::is_read() && setup::current().is_none()
}

/// The status of one of the program's files, by the call that libc would make.
fn status_of(fd: i32) -> Option<libc::stat> {
    // SAFETY: zeros are a valid `stat`, which the call fills.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(fd, &raw mut status) == 0).then_some(status)
    }
}

/// Reads the `FARMEM_*` variables, once. Without a budget the runtime stays out of the way.
pub(crate) fn configure() {
    shield::run(|| {
        if setup::read().is_some() {
            job::attach(start::on_request);
            write().expect_growth(0);
        }
    });
}

/// Locks the address space for a change that may make `pages` more pages accessible.
fn write_for_growth(pages: usize) -> WriteGuard<'static, Space> {
    // Another library's constructor may fill memory before ours has run.
    if !setup::is_read()
        && (read().regions.accessible_pages() + pages) * PAGE_BYTES
            > 4 * crate::fit::<usize, _>(MIN_LOCAL_BYTES)
        // Reading the settings may allocate, and this call may come from that very allocator.
        && loader::foreign_calloc().is_none()
    {
        configure();
    }
    write()
}

impl Space {
    /// Starts the pager if `pages` more accessible pages would exceed the budget, or the job's limit.
    fn expect_growth(&mut self, pages: usize) {
        let bytes = self.mapped_bytes() + (pages * PAGE_BYTES) as u64;
        let is_needed = |Setup { settings, .. }: &Setup| {
            bytes > settings.local_bytes
                || settings.resizable && bytes > RESIZABLE_FROM_BYTES
                || tape::needs_pager()
                || start::is_under_way()
                || !job::claim(bytes)
        };
        if self.paging.is_none() && setup::current().is_some_and(is_needed) {
            self.start_if_able(bytes);
        }
    }

    /// Enters the pages that `run` got before the pager watched it, if the pager has started.
    fn take_stock(&mut self, run: Run) {
        if self.paging.is_none() {
            return;
        }
        // In a job, a huge page that relatives share is copied before it leaves.
        let may_move = !job::has_relatives();
        let with_movability =
            |(part, traits): (Run, Traits)| (part, may_move && traits.exit() == Exit::Move);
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
        let inherits = inheritance.is_some();
        setup::current().inspect(|setup| readiness::ensure_messages(setup));
        self.watch(start::start_threads(inheritance), inherits);
    }

    /// Has a pager that has just started watch the managed mappings.
    fn watch(&mut self, start::Started(paging, kernel): start::Started, inherits: bool) {
        job::start_paging();
        self.paging = Some((paging, ManuallyDrop::new(kernel)));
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
    pub fn descend(&mut self, inheritance: Option<Inheritance>) {
        self.locks_future = None;
        shared::descend();
        tape::switch_off();
        for (run, traits) in self.loans.lent.within(Run::ALL).collect::<Vec<_>>() {
            if traits.dont_fork {
                self.loans.forget(run);
            }
        }
        let inherited: Vec<_> = self.regions.within(Run::ALL).collect();
        for &(run, traits) in &inherited {
            if traits.dont_fork {
                self.regions.remove(run);
            } else if traits.locked {
                self.regions.update(run, |traits| traits.locked = false);
            }
        }
        if inheritance.is_some() {
            self.start(inheritance);
        }
        for (run, traits) in inherited {
            if traits.dont_fork || traits.wipe_on_fork {
                self.tell_pager(|pager| pager.forget(run));
            } else if traits.locked {
                self.tell_pager(|pager| pager.review(&self.regions, run));
            }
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
    pub fn set_fork_advice(&self, run: Run, advice: i32) {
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
            // SAFETY: this advice changes no contents. `set_fork_advice` gives its purpose.
            let _ = unsafe { sys::madvise(run.extent(), libc::MADV_DONTFORK) };
        }
        Ok(())
    }

    /// Makes a request of the userfaultfd, if the pager has started.
    fn with_uffd(&mut self, request: impl Fn(Uffd<'_>) -> sys::Result<()>) -> sys::Result<()> {
        let attempt = |space: &Self| space.kernel().map_or(Ok(()), |kernel| request(kernel.uffd()));
        attempt(self).or_else(|errno| match errno {
            Errno(libc::EBADF | libc::ENOTTY) => self.recover_uffd().and_then(|()| attempt(self)),
            _ => Err(errno),
        })
    }

    /// Takes a new copy of the userfaultfd from the pager's table, after a raw system call closed the
    /// program's. Needs Linux 6.9.
    #[cold]
    fn recover_uffd(&mut self) -> sys::Result<()> {
        let Some((paging, kernel)) = &mut self.paging else { return Ok(()) };
        let (thread, number) = paging.private_uffd;
        // SAFETY: neither call takes a pointer, and each result is a new descriptor.
        let copy = unsafe {
            let pidfd = sys::call(libc::SYS_pidfd_open, [int(thread), int(libc::O_EXCL)])?;
            let copy = sys::call(libc::SYS_pidfd_getfd, [pidfd, int(number)]);
            let _ = sys::call(libc::SYS_close, [pidfd]);
            OwnedFd::from_raw_fd(crate::fit(copy?))
        };
        let copy = Sheltered::new(copy).map_err(|_| Errno(libc::EMFILE))?;
        std::mem::replace(&mut kernel.descriptor, copy).disown();
        Ok(())
    }

    /// Enters the pages of `run` that are mapped already.
    fn adopt(&self, run: Run) {
        if let Some(kernel) = self.kernel() {
            self.tell_pager(|pager| pager.adopt(kernel, &self.regions, run));
        }
    }

    /// Forgets whatever was at `run`.
    fn unmanage(&mut self, run: Run) {
        self.tell_pager(|pager| pager.forget(run));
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
            self.tell_pager(|pager| pager.review(&self.regions, run));
        }
    }
}
