//! This process's counters, and their way into the statistics file.

use farmem_pager::{Budget, Usage};
use farmem_settings::MIN_LOCAL_BYTES;
use farmem_settings::stats::{Counter, Figure, StatsFile};
use farmem_settings::status::{MEMFD_NAME, STATUS_BYTES, Status};
use farmem_store::SLAB_BYTES;
use farmem_sys::{Extent, memory, report};
use std::os::fd::{AsFd, IntoRawFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub struct Statistics {
    pub status: &'static Status,
    file: Option<&'static StatsFile>,
    /// What the file has been told so far.
    published: [AtomicU64; Counter::COUNT],
    published_figures: [AtomicU64; 3],
}

impl Statistics {
    /// Call on the control thread, whose descriptor table is where `farmem top` looks.
    pub fn new(file: Option<&'static StatsFile>, budget_bytes: u64) -> Self {
        let start = map_shared_block()
            .or_else(|_| memory::map_anonymous(STATUS_BYTES))
            .unwrap_or_else(|errno| report::out_of_memory(errno));
        // SAFETY: the mapping is large enough, zeroed, and never unmapped.
        let status = unsafe { &*(start as *const Status) };
        status.budget_bytes.store(budget_bytes, Relaxed);
        let published = [const { AtomicU64::new(0) }; Counter::COUNT];
        Self { status, file, published, published_figures: Default::default() }
    }

    /// Brings the file up to date. Called before the program goes on, so that no ending loses counts.
    pub fn publish(&self) {
        let Some(file) = self.file else { return };
        for (counter, published) in Counter::ALL.into_iter().zip(&self.published) {
            let value = self.status[counter].load(Relaxed);
            if value > published.load(Relaxed) {
                let before = published.fetch_max(value, Relaxed);
                if counter.is_peak() {
                    file.raise(counter, value);
                } else {
                    file.add(counter, value.saturating_sub(before));
                }
            }
        }
    }
}

/// The budget of `--local`, which tools may change in the status block.
impl Budget for Statistics {
    fn allowance_bytes(&self) -> usize {
        crate::fit(self.status.budget_bytes.load(Relaxed).max(MIN_LOCAL_BYTES))
    }

    fn report(&self, usage: &Usage) {
        let Some(file) = self.file else { return };
        let (pool, bytes) = (self.status.pool(), |slabs| u64::from(slabs) * SLAB_BYTES as u64);
        if pool.short_slabs > 0 {
            file.raise_figure(Figure::PeakShortOfReplicasBytes, bytes(pool.short_slabs));
        }
        let figures = [
            (Figure::StalledNs, usage.stalled_ns),
            (Figure::LockedNs, usage.locked_ns),
            (Figure::ServerCopiedBytes, bytes(pool.copied_slabs)),
        ];
        for ((figure, value), published) in figures.into_iter().zip(&self.published_figures) {
            if let more @ 1.. = value.saturating_sub(published.fetch_max(value, Relaxed)) {
                file.add_figure(figure, more);
            }
        }
    }
}

fn map_shared_block() -> farmem_sys::Result {
    let file = memory::memfd(MEMFD_NAME, STATUS_BYTES)?;
    let start = memory::map_file(file.as_fd(), 0, STATUS_BYTES, memory::READ_WRITE)?;
    // The descriptor stays open for good.
    let fd = farmem_sys::int(file.into_raw_fd());
    // SAFETY: neither call changes any contents.
    unsafe {
        farmem_sys::call(libc::SYS_fchmod, [fd, 0o600])?;
        memory::madvise(Extent { start, bytes: STATUS_BYTES }, libc::MADV_DONTFORK)?;
    }
    Ok(start)
}
