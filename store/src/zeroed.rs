//! Arrays of atomics that cost memory only where they are touched.

use crate::mapping::unmap;
use farmem_sys::memory::{READ_WRITE, map_aside};
use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use zerocopy::FromZeros;

/// What `fork` does with an array.
#[derive(Clone, Copy)]
pub(crate) enum AtFork {
    Copied,
    Shared,
}

pub(crate) struct Zeroed<T> {
    address: usize,
    length: usize,
    items: PhantomData<T>,
}

impl<T: FromZeros> Zeroed<T> {
    pub fn new(length: usize, at_fork: AtFork) -> io::Result<Self> {
        let sharing = match at_fork {
            AtFork::Copied => libc::MAP_PRIVATE,
            AtFork::Shared => libc::MAP_SHARED,
        };
        let address =
            map_aside(length * size_of::<T>(), READ_WRITE, sharing | libc::MAP_NORESERVE)?;
        Ok(Self { address, length, items: PhantomData })
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned and holds `length` items, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.address as *const T, self.length) }
    }
}

impl<T> Drop for Zeroed<T> {
    fn drop(&mut self) {
        // SAFETY: we own the mapping, and nothing borrows it.
        unsafe { unmap(self.address, self.length * size_of::<T>()) };
    }
}
