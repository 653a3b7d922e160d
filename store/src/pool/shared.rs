//! What two processes that use one pool must agree on, besides the records of its slabs.
//!
//! Only the first process has a steward. The other reads and writes, and so may find a server silent or
//! leave a copy behind. The steward learns of that here.

use super::MAX_SERVERS;
use super::server::ServerState;
use crate::Result;
use crate::zeroed::{AtFork, Zeroed};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU64;
use zerocopy::FromZeros;

#[derive(FromZeros)]
#[repr(C)]
pub(super) struct Common {
    pub servers: [ServerState; MAX_SERVERS],
    /// See `Pool::changes`.
    pub changes: AtomicU64,
    /// A `pthread_mutex_t`.
    layout: [AtomicU64; 8],
}

const _: () = assert!(size_of::<libc::pthread_mutex_t>() <= size_of::<[AtomicU64; 8]>());

pub(super) struct Shared(Zeroed<Common>);

/// Holds the layout lock against the other process. Its thread must be the one that drops it.
pub(super) struct Held<'a>(&'a Shared, PhantomData<*const ()>);

impl Shared {
    pub fn new() -> Result<Self> {
        let shared = Self(Zeroed::new(1, AtFork::Shared).map_err(super::slab::no_memory)?);
        let mut attributes = MaybeUninit::uninit();
        // SAFETY: the attributes are initialized first, and the mutex has room and no user yet.
        unsafe {
            let attributes = attributes.as_mut_ptr();
            libc::pthread_mutexattr_init(attributes);
            libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST);
            libc::pthread_mutex_init(shared.mutex(), attributes);
        }
        Ok(shared)
    }

    pub fn common(&self) -> &Common {
        &self.0[0]
    }

    fn mutex(&self) -> *mut libc::pthread_mutex_t {
        self.common().layout.as_ptr().cast_mut().cast()
    }

    pub fn lock_layout(&self) -> Held<'_> {
        // SAFETY: `new` has initialized the mutex. A copy leaves the record in one atomic store, so a
        // holder that died has left it sound.
        unsafe {
            if libc::pthread_mutex_lock(self.mutex()) == libc::EOWNERDEAD {
                libc::pthread_mutex_consistent(self.mutex());
            }
        }
        Held(self, PhantomData)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: this thread holds the mutex.
        unsafe { libc::pthread_mutex_unlock(self.0.mutex()) };
    }
}
