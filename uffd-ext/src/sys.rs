//! System calls made without libc, whose wrappers farmem interposes. They are `farmem-sys`'s.

pub use farmem_sys::memory::{address_aside, find_present, madvise, map_anonymous, munmap};
pub use farmem_sys::{Errno, Result, call, forward, int, random};
