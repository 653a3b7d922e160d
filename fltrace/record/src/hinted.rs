//! Records the misses that hints catch.
//!
//! Runs on the program's threads, in signal handlers too: it neither allocates nor waits.

use std::ffi::CStr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::file::{Process, Writer};
use crate::format::{Fetched, HintMiss, HintSite, PAGE_SHIFT};
use crate::now_ns;

/// Threads that can record at one moment. A miss beyond them counts as lost.
const LOGS: usize = 64;
const FETCHED_STEP_PAGES: u64 = 16;
const REMEMBERED_SITES: usize = 61;

/// A hint that missed.
#[derive(Clone, Copy, Debug)]
pub struct Miss<'a> {
    /// The first hinted byte.
    pub address: u64,
    /// The hinted bytes.
    pub size: u64,
    /// The hint's `rdahead`.
    pub rdahead: i32,
    /// The file and line of the hint.
    pub site: Option<(&'a CStr, u32)>,
}

struct Log {
    writer: Writer,
    /// Keys of sites that this log has described.
    described: [u64; REMEMBERED_SITES],
}

/// Writes the hinted misses of one process.
pub struct HintRecorder {
    process: Process,
    logs: Box<[Mutex<Log>]>,
    /// The pages fetched, as last written.
    fetched: AtomicU64,
}

impl HintRecorder {
    /// Takes no room in the trace until a hint misses.
    pub fn new(process: Process) -> Self {
        let log =
            |_| Mutex::new(Log { writer: Writer::new(process), described: [0; REMEMBERED_SITES] });
        Self { process, logs: (0..LOGS).map(log).collect(), fetched: AtomicU64::new(0) }
    }

    /// Records that the process has fetched `pages` in all, if that has grown enough to matter.
    pub fn note_fetched(&self, pages: u64) {
        if pages >= self.fetched.load(Ordering::Relaxed) + FETCHED_STEP_PAGES
            && let Some(mut log) = self.logs.iter().find_map(|log| log.try_lock().ok())
        {
            self.fetched.store(pages, Ordering::Relaxed);
            log.writer.append(&Fetched { time_ns: now_ns(), pages }, &[]);
        }
    }

    /// Records `miss`. It may change `errno`.
    pub fn record(&self, miss: Miss) {
        let Some(mut log) = self.logs.iter().find_map(|log| log.try_lock().ok()) else {
            return self.process.file.count_lost();
        };
        let site = miss.site.map_or(0, |(file, line)| log.describe(file, line));
        let last = miss.address.saturating_add(miss.size.saturating_sub(1));
        let pages = ((last >> PAGE_SHIFT) - (miss.address >> PAGE_SHIFT) + 1)
            .try_into()
            .unwrap_or(u32::MAX);
        let record = HintMiss {
            time_ns: now_ns(),
            address: miss.address,
            site,
            pages,
            rdahead: miss.rdahead,
        };
        log.writer.append(&record, &[]);
    }
}

impl Log {
    fn describe(&mut self, file: &CStr, line: u32) -> u64 {
        // Sites of one file may share the address of its name.
        let key = file.as_ptr().addr() ^ (line as usize).reverse_bits();
        let known = &mut self.described[key % REMEMBERED_SITES];
        let key = key as u64;
        if std::mem::replace(known, key) != key {
            self.writer.append(&HintSite { key, line: line.into() }, &[file.to_bytes()]);
        }
        key
    }
}
