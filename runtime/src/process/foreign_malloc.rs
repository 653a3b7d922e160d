//! Living with an executable that defines `malloc` itself, as `rustc` and many databases do.
//!
//! Its heap is managed like any other mapping, but glibc's own records then lie in it too. Two things
//! follow. The pager's threads must start without calling that allocator, which may be locked: the
//! pager starts inside its `mmap`, and in a child before its fork handler. And the records that glibc
//! touches during a fork must be made resident first.

use super::libraries::{LIBC, LOADER, overwrite, segments};
use super::setup::{self, Setup};
use super::{local_heap, report, shield};
use crate::pages::word::State;
use crate::pages::{Page, Run, table};
use crate::space;
use crate::space::regions::Regions;
use farmem_uffd::sys;
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// No record that matters is larger. The largest is a link map.
const RECORD_BYTES: usize = 2048;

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

/// The `calloc` that libc and the loader call, unless it is ours.
pub fn calloc() -> Option<usize> {
    // SAFETY: the executable's link map is a handle. `RTLD_DEFAULT` would search this library first.
    let found =
        unsafe { libc::dlsym(_r_debug.first.cast_mut().cast(), c"calloc".as_ptr()) } as usize;
    Some(found).filter(|&found| found != libc::calloc as *const () as usize)
}

/// The words of a segment that is never unmapped.
fn words(segment: Range<usize>) -> impl Iterator<Item = &'static AtomicUsize> {
    let addresses = (segment.start.next_multiple_of(8)..segment.end & !7).step_by(8);
    // SAFETY: each address is aligned, and within the segment.
    addresses.map(|at| unsafe { &*(at as *const AtomicUsize) })
}

extern "C" fn loaders_calloc(count: usize, each_bytes: usize) -> *mut c_void {
    let theirs = setup::current().and_then(|setup| setup.foreign_calloc).expect("it is diverted");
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
pub fn divert_loader(setup: &Setup) {
    let Some(theirs) = setup.foreign_calloc else { return };
    GLIBCS_DATA.get_or_init(|| {
        // The loader keeps the function's address among the data that it protects after relocation.
        let data = segments(LOADER, libc::PT_GNU_RELRO, 0).into_iter().flat_map(words);
        for word in data.filter(|word| word.load(Relaxed) == theirs) {
            // SAFETY: the replacement is a `calloc` too.
            unsafe { overwrite(word, loaders_calloc as *const () as usize, libc::PROT_READ) };
        }
        [LIBC, LOADER].map(|name| segments(name, libc::PT_LOAD, libc::PF_W)).concat()
    });
}

/// The managed memory that glibc's static data points to, and the link maps.
pub fn glibcs_records() -> Vec<Run> {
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
    let space = space::read();
    addresses.retain(|&address| space.regions.find(Page::of(address)).is_some());
    addresses.into_iter().map(|address| Run::covering(address, RECORD_BYTES)).collect()
}

/// Ends a new child if glibc touched a far page all the same, which the kernel filled with zeros.
pub fn check_child(regions: &Regions) {
    if GLIBCS_DATA.get().is_none() {
        return;
    }
    let (mut window, mut present) = (Run::EMPTY, [0_u8; 4096]);
    for (region, _) in regions.within(Run::ALL).filter(|(_, traits)| !traits.dont_fork) {
        table::for_each_touched(region, |page, _, state| {
            if !matches!(state, State::Far { .. } | State::Fetching { .. }) {
                return;
            }
            if !window.contains(page) {
                window = Run { first: page, end: region.end }.take(present.len());
                if sys::find_present(window.extent(), &mut present).is_err() {
                    present.fill(0);
                }
            }
            if present[page.0 - window.first.0] == 1 {
                report::fatal(
                    "during fork, glibc used a far page of the program's own malloc\n  \
                     fix: link the program against the system's malloc or libjemalloc.so",
                );
            }
        });
    }
}
