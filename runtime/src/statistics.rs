//! This process's counters, and their way into the statistics file.

use crate::process::report;
use farmem_settings::stats::{Counter, StatsFile};
use farmem_settings::status::{MEMFD_NAME, STATUS_BYTES, Status};
use farmem_uffd::Extent;
use farmem_uffd::sys::{self, int};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub struct Statistics {
    pub status: &'static Status,
    file: Option<&'static StatsFile>,
    /// What the file has been told so far.
    published: [AtomicU64; Counter::COUNT],
}

impl Statistics {
    /// Call on the control thread, whose descriptor table is where `farmem top` looks.
    pub fn new(file: Option<&'static StatsFile>) -> Self {
        let start = map_shared_block()
            .or_else(|_| sys::map_anonymous(STATUS_BYTES))
            .unwrap_or_else(|errno| report::out_of_memory(errno));
        // SAFETY: the mapping is large enough, zeroed, and never unmapped.
        let status = unsafe { &*(start as *const Status) };
        Self { status, file, published: [const { AtomicU64::new(0) }; Counter::COUNT] }
    }

    pub fn add(&self, counter: Counter, count: usize) {
        if count > 0 {
            self.status[counter].fetch_add(count as u64, Relaxed);
        }
    }

    pub fn raise(&self, counter: Counter, value: usize) {
        if self.status[counter].load(Relaxed) < value as u64 {
            self.status[counter].fetch_max(value as u64, Relaxed);
        }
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

fn map_shared_block() -> sys::Result {
    let (protection, flags) = (int(libc::PROT_READ | libc::PROT_WRITE), int(libc::MAP_SHARED));
    // SAFETY: the calls make and map a new file. Its descriptor stays open for good.
    unsafe {
        let fd = sys::call(
            libc::SYS_memfd_create,
            [MEMFD_NAME.as_ptr() as usize, libc::MFD_CLOEXEC as usize],
        )?;
        sys::call(libc::SYS_fchmod, [fd, 0o600])?;
        sys::call(libc::SYS_ftruncate, [fd, STATUS_BYTES])?;
        let aside = sys::address_aside(STATUS_BYTES);
        let start = sys::call(libc::SYS_mmap, [aside, STATUS_BYTES, protection, flags, fd])?;
        sys::madvise(Extent { start, bytes: STATUS_BYTES }, libc::MADV_DONTFORK)?;
        Ok(start)
    }
}
