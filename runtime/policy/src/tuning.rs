//! Every number that trades one cost for another, with its reason. None affects what a program reads.

use farmem_pages::PAGE_BYTES;
use farmem_pages::contents::PAGE_WORDS;
use std::time::Duration;

/// Shares and odds are kept as fractions of this.
pub const ONE: u32 = 1 << 16;
/// The most scattered pages that one fault reads. More would delay the page that is waited for.
pub const MAX_SCATTERED_PAGES: usize = 64;
/// While columns and arrays of addresses yield this many pages a fault, runahead would only cost more.
pub const PAGES_A_FAULT: usize = 3;
/// They may fall short of that by so many pages before it takes over.
pub const MAX_PATTERN_CREDIT: usize = 768;

/// How the budget is spent.
pub mod budget {
    /// A batch of each worker fits this many times into the budget, so that little of it is in transit.
    pub const BATCHES_A_BUDGET: usize = 64;
    /// A shorter batch is not worth its TLB flush.
    pub const MIN_BATCH_PAGES: usize = 16;
    /// A hinting thread maps what it reads itself, so it keeps to what stays in the cache.
    pub const HINTED_BATCH_PAGES: usize = 128;
    /// A worker has at most this many batches in transit: enough to keep a network busy.
    pub const STAGING_BATCHES: usize = 8;
    /// It keeps this many batches of spare frames: one being filled, and the next.
    pub const SPARE_BATCHES: usize = 2;
    /// A worker draws at least this much room at once, so that few faults touch the shared count.
    pub const CREDIT_PAGES: usize = 8;
    /// A write to a page that a fork shares copies at most this many, if it follows on from as many.
    pub const COPY_AHEAD_PAGES: usize = 64;
    /// Shared pages are taken back this many at a time, between rounds of faults.
    pub const UNSHARE_PAGES: usize = 2048;
    /// One more worker of each kind may start for each so many bytes of the budget.
    pub const BYTES_A_WORKER: usize = 4 << 20;
    /// The program keeps this fraction of the budget, whatever the pager's own needs.
    pub const MIN_RESIDENT_SHARE: usize = 8;
    /// And never fewer pages than this, since one instruction may need several at once.
    pub const MIN_RESIDENT_PAGES: usize = 64;
}

/// When far slots are used again, and how many are kept ready.
pub mod slots {
    /// A slab is written again once this fraction of it is free. Less would make writes short.
    pub const REOPEN_SHARE: u32 = 4;
    /// The same in the embedded store, where a short write costs nothing extra.
    pub const EMBEDDED_REOPEN_SHARE: u32 = 32;
    /// The slabs' worth of free slots that is kept ready, to last while the next slab is asked for.
    pub const READY_SLABS: usize = 3;
    /// How long a full store is left in peace.
    pub const FULL_RETRY: super::Duration = super::Duration::from_secs(1);
}

/// Serving faults and hints.
pub mod faults {
    use super::Duration;

    /// The faults that a handler takes at once. They share a round trip.
    pub const ROUND_FAULTS: usize = 16;
    /// Longer reads go on the bulk lane, where they overlap with their caller.
    pub const MAX_DEMAND_PAGES: usize = 8;
    /// Past this many, a worker's oldest marker is mapped after all, since each holds a buffer.
    pub const MAX_MARKERS: usize = 32;
    /// With the embedded store, a window of this size is still in the cache when the program reads it.
    pub const CACHED_WINDOW_PAGES: usize = 128;
    /// While the budget is half empty, a second touch in a block of this size maps all of it.
    pub const FIRST_TOUCH_BLOCK_PAGES: usize = 64;
    /// The fresh pages that are mapped at once when a hint follows on from used memory.
    pub const HINTED_FIRST_TOUCH_PAGES: isize = 32;
    /// A hint's region, and its read-ahead, are each at most this fraction of the budget.
    pub const HINT_SHARE: usize = 4;
    /// How long a fault waits for a hinting thread that is at work on its page.
    pub const STEAL_AFTER: Duration = Duration::from_millis(1);
    /// How long a hinted miss waits for room, or for pages that another thread is evicting.
    pub const HINT_PATIENCE: Duration = Duration::from_millis(2);
    /// For this long after a trap, room is kept for the next one.
    pub const RECENT_TRAP: Duration = Duration::from_millis(1);
    /// How often a busy handler tidies up and reports.
    pub const UPKEEP_PERIOD: Duration = Duration::from_millis(50);
    /// After this long without paging, the program counts as idle.
    pub const IDLE_AFTER: Duration = Duration::from_millis(100);
}

pub(crate) mod costs {
    use super::{Duration, ONE};

    /// Runs at least this long are worth a TLB shootdown.
    pub const LONG_RUN_PAGES: usize = 8;
    /// While moves are fast, a run of this length is cheaper to move in and out than to copy and drop.
    pub const RECYCLED_RUN_PAGES: usize = 3;
    /// A move of a few pages that takes longer has interrupted another CPU.
    pub const SLOW_MOVE: Duration = Duration::from_micros(4);
    /// One in so many scattered pages takes the way that seems dearer, to see if it still is.
    pub const PROBE_PERIOD_PAGES: u32 = 64;
    /// One in so many fast moves is timed.
    pub const TIMING_PERIOD_MOVES: u32 = 8;
    /// The moves that the share of slow ones is averaged over.
    pub const MEMORY_MOVES: u32 = 16;
    /// The pages that the share of written ones is averaged over.
    pub const MEMORY_PAGES: u32 = 256;
    /// One in so many pages that left with a fingerprint counts towards that share.
    pub const FINGERPRINT_SAMPLE: usize = 32;
    /// Protection pays while a smaller share of the pages is written: in a long run, where it saves little;
    pub const RUN_WRITTEN: u32 = ONE / 32;
    /// on a lone page, where it saves a microsecond or so;
    pub const LONE_WRITTEN: u32 = ONE / 16;
    /// and where it saves a shootdown, or where hints announce the writes.
    pub const SHOOTDOWN_WRITTEN: u32 = ONE / 4;
}

pub(crate) mod eviction {
    /// Ticks of the eviction clock while as many pages leave as are resident.
    pub const TICKS_A_BUDGET: u16 = 64;
    /// A page that is back within this many ticks is hot, whatever its past.
    pub const HOT_TICKS: u16 = 4;
    /// A page that stays away for this many ticks has no heat.
    pub const COLD_TICKS: u16 = 4 * TICKS_A_BUDGET;
    /// A class is judged by the share of its victims that are back within this many.
    pub const SOON_TICKS: u16 = TICKS_A_BUDGET / 2;
    /// Those counts lose one part in so many, every so many ticks.
    pub const FADE_SHARE: u32 = 7;
    pub const FADE_TICKS: u16 = TICKS_A_BUDGET / 4;
    /// A class that returns twice as fast keeps its pages 16 times as long. Under a steady load the
    /// hottest pages should never leave.
    pub const WEIGHT_POWER: i32 = 4;
    /// Classes that return less than this are all alike.
    pub const MIN_RETURN_RATE: f32 = 0.02;
    /// Each class gives one victim in so many, whatever its weight, to show if it still earns that.
    pub const SAMPLE_PERIOD_VICTIMS: usize = 256;
    /// The classes are compared again after this many victims.
    pub const STREAK_VICTIMS: usize = 8;
    /// A page has this long to be used, however cold it is.
    pub const COLD_GRACE_TICKS: u16 = TICKS_A_BUDGET / 10;
    /// From the class of new pages up it has this long, since a stream reads far ahead of its use.
    pub const WARM_GRACE_TICKS: u16 = TICKS_A_BUDGET * 5 / 16;
    /// One in so many pages that would have stayed in twice the budget gains a class by lot.
    pub const LUCK_ODDS: usize = 4;
    /// A worker evicts from another shard only if that one's pages are this much older.
    pub const SHARD_SLACK_TICKS: u16 = 4;
    /// A longer run is a part of a stream, and no single object.
    pub const MAX_OBJECT_PAGES: usize = 2;
    /// The newest pages of a high priority stay until they have had time to be used.
    pub const PRIORITY_GRACE_PAGES: usize = 1024;
    /// The newest pages of a scan stay for as long.
    pub const PASSING_GRACE_PAGES: usize = 1024;
    /// Neither kind stays for longer than this, however few they are.
    pub const GRACE_TICKS: u16 = TICKS_A_BUDGET / 2;
    /// Pages that no hint has touched stay while they are at most this fraction of the resident set.
    pub const UNHINTED_SHARE: usize = 16;
    /// Each victim pays for passing over so many pages, which bounds the time under a lock.
    pub const REPRIEVES_A_VICTIM: usize = 8;
    /// Shorter runs are no stream's, unless they follow on from one another.
    pub const MIN_STREAM_RUN_PAGES: usize = 8;
    /// A run that returns soon costs about as much as this many passing pages save.
    pub const RETURN_PENALTY_PAGES: usize = 64;
}

pub(crate) mod streams {
    /// The streams that one thread can follow at once, as in a merge.
    pub const STREAMS: usize = 32;
    /// Faults that are tried as the previous step of a stream.
    pub const RECENT: usize = 32;
    /// Faults that are remembered at all, by hash.
    pub const SEEN: usize = 512;
    /// Faults that line up further apart than this do so by chance.
    pub const MAX_STRIDE_PAGES: usize = 1 << 14;
    /// The first window is small, since the stream may be chance.
    pub const FIRST_WINDOW_PAGES: usize = 4;
    /// Zeros cost less than a read, so their first window is larger.
    pub const FIRST_TOUCH_WINDOW_PAGES: usize = 16;
    /// Each window is this many times the last, so that three faults reach the widest.
    pub const GROWTH: usize = 4;
    /// A stream with this window is worth keeping ahead of.
    pub const GROWN_WINDOW_PAGES: usize = 32;
    /// A stream is dead after this many faults elsewhere: before its first hit, and after.
    pub const STALE_FAULTS: [u64; 2] = [128, 512];
    /// How many resident pages a stream may pass over between faults.
    pub const MAX_GAP_PAGES: usize = 1024;
    /// So many local pages in a row are no accident.
    pub const SCAN_PAGES: isize = 16;
    /// So many streams in a row may come to nothing.
    pub const MAX_CREDIT: u32 = 64;
    /// Starting a stream costs one credit, and its first hit earns this much.
    pub const HIT_CREDIT: u32 = 3;
    /// Without credit, a stream may start once in so many faults.
    pub const RETRY_FAULTS: u64 = 128;
}

pub(crate) mod columns {
    use super::PAGE_BYTES;

    /// Faults that are tried as earlier steps of a walk.
    pub const RECENT: usize = 16;
    /// The different steps that are remembered: one for each matrix in a loop.
    pub const STEPS: usize = 4;
    /// A walk with shorter steps touches nearly every page, which makes it a stream.
    pub const STEP_BYTES: std::ops::RangeInclusive<usize> = 2 * PAGE_BYTES..=64 << 20;
    /// A step is forgotten after this many faults that it does not explain.
    pub const LIFE_FAULTS: usize = 4096;
    /// The rows that must lie behind a fault if one of the last faults was on them.
    pub const MIN_ROWS_AFTER_FAULT: usize = 2;
    /// The rows that must lie behind it otherwise.
    pub const MIN_ROWS: usize = 28;
    /// The most rows that are looked at, behind a fault or past a guess.
    pub const MAX_ROWS: usize = 64;
    /// The rows ahead that are looked at, of which a quarter must be missing.
    pub const SAMPLE_ROWS: usize = 16;
    /// The rows just behind a fault may be worked on together with its own, so they show no width.
    pub const OPEN_ROWS: usize = 16;
    /// A wider row is a stream of its own.
    pub const MAX_WIDTH_BYTES: usize = PAGE_BYTES;
    /// The guesses whose ends are watched.
    pub const GUESSES: usize = 32;
    /// The rows that may be guessed without a sign that they are used.
    pub const MAX_DEBT: usize = 1024;
    /// A guess that proves right pays back this many times its rows.
    pub const PAYBACK: usize = 3;
    /// Without credit, one short guess is made in so many faults.
    pub const RETRY_FAULTS: usize = 64;
    /// The length of that guess.
    pub const RETRY_ROWS: usize = 8;
}

pub(crate) mod pointers {
    /// The arrays that are followed at once.
    pub const MAX_TRAILS: usize = 8;
    /// The recent pages that are remembered as possible arrays.
    pub const MAX_CANDIDATES: usize = 4096;
    /// Searching one page costs this much. A fault earns 1, and so does each page that a trail reads.
    pub const PAGE_PRICE: usize = 12;
    /// The pages in one search.
    pub const SEARCH_PAGES: usize = 16;
    /// So many searches in a row may find nothing.
    pub const MAX_CREDIT: usize = PAGE_PRICE * SEARCH_PAGES * 64;
}

pub(crate) mod trail {
    /// The faults that a trail must explain before it is trusted.
    pub const PROOF_FAULTS: u32 = 3;
    /// How many other faults a trail outlives, before and after its proof.
    pub const PATIENCE_FAULTS: [u32; 2] = [16, 512];
    /// The window that is doubled for a trail's first read.
    pub const FIRST_WINDOW_PAGES: usize = 8;
    /// How far a trail looks for the next fault, past what it has asked for.
    pub const LOOK_WORDS: usize = 192;
    /// The most that one window takes of the array.
    pub const MAX_WINDOW_WORDS: usize = 2 * super::PAGE_WORDS;
    /// How much of the array itself is kept resident ahead.
    pub const ARRAY_AHEAD_WORDS: usize = 3 * MAX_WINDOW_WORDS;
    /// Far addresses that a program may pass over without using them.
    pub const MAX_PASSED: usize = 1;
    /// The latest faults, whose offsets show how much of each object is used.
    pub const OFFSETS: usize = 8;
    /// A fault this much further into an object than the others is chance, unless it begins a page.
    pub const OFFSET_SLACK_BYTES: usize = 128;
}
