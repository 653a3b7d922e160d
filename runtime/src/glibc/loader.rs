//! The dynamic loader's records, where the program has an allocator of its own.

use super::libraries::{LIBC, LOADER, overwrite, segments};
use farmem_sys::{local_heap, shield};
use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The first fields of glibc's `link_map`, which its ABI fixes.
#[repr(C)]
struct LinkMap {
    bias_name_and_dynamic: [usize; 3],
    next: *const Self,
}

#[repr(C)]
struct Rendezvous {
    version: c_int,
    first: *const LinkMap,
}

unsafe extern "C" {
    static _r_debug: Rendezvous;
}

type Calloc = unsafe extern "C" fn(usize, usize) -> *mut c_void;

/// The writable data of libc and the loader. It is known once the loader has been diverted.
static GLIBCS_DATA: OnceLock<Vec<Range<usize>>> = OnceLock::new();
static THEIR_CALLOC: AtomicUsize = AtomicUsize::new(0);

/// The function that the program and its libraries reach by this name.
pub fn lookup(name: &CStr) -> Option<usize> {
    // SAFETY: the executable's link map is a handle. `RTLD_DEFAULT` would search this library first.
    let found = unsafe { libc::dlsym(_r_debug.first.cast_mut().cast(), name.as_ptr()) };
    Some(found as usize).filter(|&found| found != 0)
}

/// The `calloc` that libc and the loader call, unless it is ours.
pub fn foreign_calloc() -> Option<usize> {
    lookup(c"calloc").filter(|&found| found != libc::calloc as *const () as usize)
}

/// The words of a segment that is never unmapped.
fn words(segment: Range<usize>) -> impl Iterator<Item = &'static AtomicUsize> {
    let addresses = (segment.start.next_multiple_of(8)..segment.end & !7).step_by(8);
    // SAFETY: each address is aligned, and within the segment.
    addresses.map(|at| unsafe { &*(at as *const AtomicUsize) })
}

extern "C" fn loaders_calloc(count: usize, each_bytes: usize) -> *mut c_void {
    let theirs = THEIR_CALLOC.load(Relaxed);
    // SAFETY: `theirs` is a `calloc`. A new block is as large as was asked.
    unsafe {
        if !shield::is_inside() {
            return std::mem::transmute::<usize, Calloc>(theirs)(count, each_bytes);
        }
        let block = local_heap::allocate(count * each_bytes, 1);
        if !block.is_null() {
            block.write_bytes(0, count * each_bytes);
        }
        block.cast()
    }
}

/// Makes the loader take a new thread's tables from the local heap when the runtime starts it.
/// `theirs` is the [`foreign_calloc`].
pub fn divert(theirs: usize) {
    GLIBCS_DATA.get_or_init(|| {
        THEIR_CALLOC.store(theirs, Relaxed);
        // The loader keeps the function's address among the data that it protects after relocation.
        let data = segments(LOADER, libc::PT_GNU_RELRO, 0).into_iter().flat_map(words);
        for word in data.filter(|word| word.load(Relaxed) == theirs) {
            // SAFETY: the replacement is a `calloc` too.
            unsafe { overwrite(word, loaders_calloc as *const () as usize, libc::PROT_READ) };
        }
        glibcs_data()
    });
}

/// Says that our `malloc` passes libc's requests on to a linked allocator. The loader needs no
/// diverting then, but libc's records may be far. The caller is shielded.
pub fn note_linked_allocator() {
    if foreign_calloc().is_none() {
        GLIBCS_DATA.get_or_init(glibcs_data);
    }
}

fn glibcs_data() -> Vec<Range<usize>> {
    [LIBC, LOADER].map(|name| segments(name, libc::PT_LOAD, libc::PF_W)).concat()
}

pub fn is_diverted() -> bool {
    GLIBCS_DATA.get().is_some()
}

/// The link maps, and every word of glibc's static data, some of which point to its records.
/// Empty until the loader is diverted.
pub fn record_addresses() -> Vec<usize> {
    let Some(data) = GLIBCS_DATA.get() else { return Vec::new() };
    let mut addresses: Vec<_> =
        data.iter().cloned().flat_map(words).map(|word| word.load(Relaxed)).collect();
    // SAFETY: the loader's list is well formed. The caller holds no lock, so it may fault.
    unsafe {
        let mut map = _r_debug.first;
        while !map.is_null() {
            addresses.push(map as usize);
            map = (*map).next;
        }
    }
    addresses
}
