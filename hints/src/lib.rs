//! Fault hints for programs that run on farmem.
//!
//! A hint tells the runtime which memory the program is about to touch, so that a far page is
//! fetched on the calling core with no trap. It never changes what the program computes. It is
//! harmless on any address, and without the runtime it does nothing.
//!
//! ```
//! use farmem_hints::hint_fault;
//!
//! let mut items = vec![0_u64; 1000];
//! hint_fault!(&items[7], mut = true);
//! items[7] += 1;
//! ```
//!
//! A miss in a thread of `farmem-green` runs other green threads while it waits, and with the feature
//! `may` so does one in a `may` coroutine. An event loop uses [`hint_try!`] and a [`FetchQueue`].

#[doc(hidden)]
pub mod abi;
mod chunks;
#[doc(hidden)]
pub mod fetches;
mod layout;
mod link;
mod macros;
mod queue;
mod request;
pub mod tape;
mod waiting;

use core::ffi::CStr;

pub use chunks::{HintedChunks, hinted_chunks, hinted_chunks_mut};
pub use queue::FetchQueue;
pub use request::Address;
pub use waiting::Arrival;

/// What the macros expand to.
#[doc(hidden)]
pub mod internal {
    pub use crate::macros::site_record;
    pub use crate::request::Request;
    pub use crate::waiting::{install_scheduler, resolve};
}

/// Starts to fetch the page that each address begins in, and returns without waiting.
///
/// The reads share round trips. Hint each access as usual afterwards, to collect its page.
///
/// ```
/// let table = vec![0_u64; 1000];
/// farmem_hints::prefetch([3, 999, 512].map(|row| &table[row]));
/// ```
pub fn prefetch<A: Address>(addresses: impl IntoIterator<Item = A>) {
    const BATCH: usize = 64;
    let send = |batch: &[usize]| {
        if let Some(runtime) = link::runtime().filter(|_| !batch.is_empty()) {
            // SAFETY: the pointer and the count are those of a slice.
            unsafe { (runtime.prefetch)(batch.as_ptr(), batch.len()) }
        }
    };
    let mut batch = [0; BATCH];
    let mut count = 0;
    for address in addresses {
        batch[count] = address.region().0;
        count += usize::from(!request::Request::new(&batch[count]).hits());
        if count == BATCH {
            send(&batch);
            count = 0;
        }
    }
    send(&batch[..count]);
}

/// This process's current value of a key of `farmem run --stats`, or `None` without the runtime.
///
/// A name that the runtime does not know reads as zero.
///
/// ```
/// if let Some(traps) = farmem_hints::statistic(c"faults_unhinted") {
///     println!("{traps} faults had no hint");
/// }
/// ```
pub fn statistic(name: &CStr) -> Option<u64> {
    // SAFETY: a `CStr` is NUL-terminated.
    link::runtime().map(|runtime| unsafe { (runtime.statistic)(name.as_ptr()) })
}
