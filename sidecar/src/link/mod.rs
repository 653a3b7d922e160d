//! All the memory that the application and the sidecar share: two rings, the Loading Zone, the
//! journal and a page of signals. It holds positions and no pointers, as DMA buffers would.

mod command;
mod journal;
mod ring;

use crate::mapping::{Mapping, SharedWords};
use crate::zone::{Geometry, Zone};
pub use command::{Command, Span};
pub use journal::Journal;
pub use ring::Ring;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// The zone has a header for every so many bytes of data.
const BYTES_PER_HEADER: usize = 512;

/// What the sidecar counts.
#[repr(C, align(128))]
pub struct Counters {
    pub heartbeat: AtomicU64,
    pub keys_requested: AtomicU64,
    pub prefetched: AtomicU64,
    pub expired: AtomicU64,
    pub unparsable: AtomicU64,
}

#[repr(C)]
pub struct Signals {
    pub counters: Counters,
    /// Every prefetch caused by a command before this position is in the zone.
    pub applied: AtomicU64,
    /// Whether the sidecar needs its doorbell rung.
    pub sidecar_asleep: AtomicBool,
    /// A futex that counts the occasions for the application to look again.
    events: AtomicU32,
    waiters: AtomicU32,
}

impl Signals {
    /// To be read before the condition that [`Signals::wait`] waits for is checked.
    pub fn events(&self) -> u32 {
        self.events.load(SeqCst)
    }

    /// Sleeps until there are more events than `seen`, or for at most `timeout`.
    pub fn wait(&self, seen: u32, timeout: Duration) {
        let timeout = libc::timespec {
            tv_sec: timeout.as_secs().try_into().unwrap_or(libc::time_t::MAX),
            tv_nsec: timeout.subsec_nanos().into(),
        };
        self.waiters.fetch_add(1, SeqCst);
        let word = self.events.as_ptr();
        // SAFETY: both pointers are valid for the call.
        unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAIT, seen, &raw const timeout) };
        self.waiters.fetch_sub(1, SeqCst);
    }

    /// Wakes every thread in [`Signals::wait`].
    pub fn notify(&self) {
        self.events.fetch_add(1, SeqCst);
        if self.waiters.load(SeqCst) > 0 {
            // SAFETY: the pointer is valid for the call.
            unsafe {
                libc::syscall(libc::SYS_futex, self.events.as_ptr(), libc::FUTEX_WAKE, i32::MAX);
            }
        }
    }
}

pub struct Link {
    /// [`Command`]s. The engine releases one once its effect is safe in far memory.
    pub requests: Ring,
    /// For each read, the end of its command and then the bytes.
    pub answers: Ring,
    pub journal: Journal,
    pub zone: Zone<SharedWords>,
    signals: Mapping,
    /// Keeps clients from choosing keys that collide.
    seed: u64,
}

impl Link {
    /// Maps a link whose zone holds `zone_bytes` of data, rounded down to a power of two.
    pub fn new(zone_bytes: usize) -> io::Result<Self> {
        let bytes = 1 << zone_bytes.ilog2();
        let geometry = Geometry { headers: bytes / BYTES_PER_HEADER, data_words: bytes / 8 };
        Ok(Self {
            requests: Ring::new()?,
            answers: Ring::new()?,
            journal: Journal::new()?,
            zone: Zone::new(SharedWords::new(geometry.words())?, geometry),
            signals: Mapping::shared(size_of::<Signals>())?,
            seed: RandomState::new().hash_one(0),
        })
    }

    pub fn signals(&self) -> &Signals {
        // SAFETY: the mapping is aligned and large enough, and zeros are valid atomics.
        unsafe { &*self.signals.as_ptr().cast() }
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        twox_hash::XxHash3_64::oneshot_with_seed(self.seed, key)
    }
}
