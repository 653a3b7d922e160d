//! The one table of counters.
//!
//! A counter's position is part of the live status block, so add new ones at the end. A name that
//! starts with `peak_` is a high-water mark.

macro_rules! counters {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Something that the runtime counts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Counter {
            $(#[doc = $meaning] $variant,)*
        }

        impl Counter {
            /// How many counters there are.
            pub const COUNT: usize = [$($name),*].len();
            /// Every counter; `ALL[counter as usize] == counter`.
            pub const ALL: [Self; Self::COUNT] = [$(Self::$variant),*];

            /// Its key in the statistics file.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

counters! {
    FaultsUnhinted "faults_unhinted" "Faults that trapped into the kernel.",
    FaultsHinted "faults_hinted" "Misses that a hint caught.",
    FaultsBlocking "faults_blocking" "Faults and misses that waited for a read not yet issued.",
    PagesFetched "pages_fetched" "Pages read from far memory.",
    PagesPrefetched "pages_prefetched" "Fetched pages that were read ahead of need.",
    PagesEvicted "pages_evicted" "Pages that left local memory.",
    PagesWritten "pages_written" "Evicted pages that were sent to the store.",
    PeakResidentBytes "peak_resident_bytes" "The most managed memory that was local.",
    PeakFarBytes "peak_far_bytes" "The most memory that was far.",
    FaultsFirstTouch "faults_first_touch" "Faults on pages that had no contents yet.",
    FaultsWriteProtect "faults_write_protect" "Faults on the first write to a clean page.",
    FaultsStolen "faults_stolen" "Hinted misses that the control thread took over.",
    PagesZero "pages_zero" "Evicted pages that held only zeros, and were not stored.",
    PagesReclaimedDirect "pages_reclaimed_direct" "Pages evicted while a fault waited for room.",
    ReclaimSyscalls "reclaim_syscalls" "System calls that froze or unmapped pages.",
    EvictedByMove "evicted_by_move" "Pages frozen by `UFFDIO_MOVE`.",
    EvictedByWriteprotect "evicted_by_writeprotect" "Pages frozen by `UFFDIO_WRITEPROTECT`.",
    EvictedByWriteprotectv "evicted_by_writeprotectv" "Pages frozen by `UFFDIO_WRITEPROTECTV`.",
    UnmappedByProcessMadvise "unmapped_by_process_madvise" "Pages unmapped by `process_madvise`.",
    UnmappedByMadvise "unmapped_by_madvise" "Pages unmapped by `madvise`.",
    PeakLockedBytes "peak_locked_bytes" "The most memory that was locked, and so kept local.",
    PeakMetadataBytes "peak_metadata_bytes" "The most memory that described managed pages.",
    FaultsOnTape "faults_on_tape" "Faults that a tape foresaw, mostly on its key pages.",
    FaultsOffTape "faults_off_tape" "Faults that a tape did not foresee.",
    TapeResyncs "tape_resyncs" "Times that a thread's place on its tape was found again.",
}

impl Counter {
    /// The counter with this key.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|counter| counter.name() == name)
    }

    /// Whether the processes of a run combine it by maximum. The others combine by sum.
    pub fn is_peak(self) -> bool {
        self.name().starts_with("peak_")
    }
}
