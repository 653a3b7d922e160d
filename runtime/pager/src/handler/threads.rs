//! What is known of each thread that faults, whichever handler serves it.
//!
//! A thread has one fault at a time, so its entry's lock is free unless two threads share the entry.

use crate::pager::Pager;
use farmem_policy::readahead::{Patterns, ThreadHistory};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32};

/// Threads whose ids differ by a multiple of this share an entry.
const ENTRIES: usize = 128;

#[derive(Default)]
#[repr(align(64))]
struct Entry {
    /// The last thread to fault, and the faults since `take_counts`.
    thread: AtomicI32,
    faults: AtomicU32,
    history: Mutex<Option<Box<ThreadHistory>>>,
}

/// The threads of one process that have faulted.
pub struct FaultingThreads {
    pub(super) pager: &'static Pager,
    pub(super) patterns: Patterns,
    entries: Box<[Entry]>,
}

impl FaultingThreads {
    /// None has yet.
    pub fn new(pager: &'static Pager) -> Self {
        let (config, settings) = (pager.config, pager.config.settings);
        let patterns = Patterns {
            stays_ahead: !config.embedded,
            observed: config.observer.records(),
            columns: settings.readahead,
            pointers: settings.readahead && !settings.disabled.pointers,
        };
        Self {
            pager,
            patterns,
            entries: std::iter::repeat_with(Entry::default).take(ENTRIES).collect(),
        }
    }

    fn entry(&self, thread: i32) -> &Entry {
        &self.entries[thread.cast_unsigned() as usize % ENTRIES]
    }

    pub(super) fn note_fault(&self, thread: i32) {
        let entry = self.entry(thread);
        entry.thread.store(thread, Relaxed);
        entry.faults.fetch_add(1, Relaxed);
    }

    /// Each thread that has faulted since the last call, and how often.
    pub fn take_counts(&self) -> impl Iterator<Item = (i32, u32)> {
        let active = self.entries.iter().filter(|entry| entry.faults.load(Relaxed) > 0);
        active.map(|entry| (entry.thread.load(Relaxed), entry.faults.swap(0, Relaxed)))
    }

    /// Runs `work` on a thread's history, unless another handler has it.
    pub(super) fn with_history<T>(
        &self,
        thread: i32,
        work: impl FnOnce(&mut ThreadHistory) -> T,
    ) -> Option<T> {
        let mut history = self.entry(thread).history.try_lock().ok()?;
        Some(work(history.get_or_insert_with(|| {
            self.pager.charge(size_of::<ThreadHistory>().cast_signed());
            Box::new(ThreadHistory::new(self.pager.table(), self.patterns))
        })))
    }
}
