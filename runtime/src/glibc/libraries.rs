//! The libraries that are loaded, and the few words in them that the runtime changes.

use crate::fit;
use farmem_sys::{Extent, PAGE_BYTES, memory};
use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub(super) const LOADER: &[u8] = b"ld-linux-x86-64.so.2";
pub(super) const LIBC: &[u8] = b"libc.so.6";
const RTLD_DL_SYMENT: c_int = 1;

/// The segments of this `kind` and with these `flags`, in the library whose name ends in `name`.
pub(super) fn segments(name: &[u8], kind: u32, flags: u32) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    for_each_segment(name, kind, flags, |segment| found.push(segment));
    found
}

/// The first of those segments. It allocates nothing.
pub(super) fn first_segment(name: &[u8], kind: u32, flags: u32) -> Option<Range<usize>> {
    let mut first = None;
    for_each_segment(name, kind, flags, |segment| _ = first.get_or_insert(segment));
    first
}

fn for_each_segment(name: &[u8], kind: u32, flags: u32, mut found: impl FnMut(Range<usize>)) {
    type Visit<'a> = &'a mut dyn FnMut(&libc::dl_phdr_info);
    unsafe extern "C" fn forward(
        object: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a loaded object, and `visit` is the closure below.
        unsafe { (*visit.cast::<Visit<'_>>())(&*object) };
        0
    }
    let mut visit: Visit<'_> = &mut |object| {
        // SAFETY: the name is a string, and the headers are as many as it says.
        let (path, headers) = unsafe {
            (
                CStr::from_ptr(object.dlpi_name),
                std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()),
            )
        };
        for header in headers.iter().filter(|_| path.to_bytes().ends_with(name)) {
            if header.p_type == kind && header.p_flags & flags == flags {
                let start: usize = fit(object.dlpi_addr + header.p_vaddr);
                found(start..start + fit::<usize, _>(header.p_memsz));
            }
        }
    };
    // SAFETY: `forward` matches the callback's contract.
    unsafe { libc::dl_iterate_phdr(Some(forward), (&raw mut visit).cast()) };
}

/// Whether liburing is loaded, whose system calls are inline, and so unseen.
pub fn has_liburing() -> bool {
    let is_loaded = |name| !segments(name, libc::PT_LOAD, libc::PF_X).is_empty();
    [&b"liburing.so.2"[..], b"liburing-ffi.so.2"].into_iter().any(is_loaded)
}

/// Stores to a word of a read-only page, whose protection is `access`. Says whether it could.
///
/// # Safety
/// The value must suit the word's readers, and the caller holds the address space's write lock.
pub(super) unsafe fn overwrite(word: &AtomicUsize, value: usize, access: i32) -> bool {
    let page = Extent::pages(word.as_ptr() as usize & !(PAGE_BYTES - 1), 1);
    // SAFETY: the page gets its protection back.
    let protect = |access| unsafe { memory::mprotect(page, access) };
    let writable = protect(access | libc::PROT_WRITE).is_ok();
    if writable {
        word.store(value, Relaxed);
        let _ = protect(access);
    }
    writable
}

/// Makes libc's own symbols for its function at `theirs` lead to `ours`. The caller is shielded.
/// `exclusively` runs its argument under the address space's write lock.
///
/// # Safety
/// `ours` must stand in for that function.
pub unsafe fn redirect(theirs: usize, ours: usize, exclusively: fn(&dyn Fn() -> bool) -> bool) {
    let code = segments(LIBC, libc::PT_LOAD, libc::PF_X);
    let is_code = |address| code.iter().any(|segment| segment.contains(&address));
    // Each round takes one of the function's names away from it.
    while is_code(theirs)
        && let Some((value, base)) = symbol_at(theirs)
    {
        let exec = if is_code(value.as_ptr() as usize) { libc::PROT_EXEC } else { 0 };
        let (relative, access) = (ours.wrapping_sub(base), libc::PROT_READ | exec);
        // SAFETY: the loader adds the base to a symbol's value, and the caller vouches for `ours`.
        if !exclusively(&move || unsafe { overwrite(value, relative, access) }) {
            return;
        }
    }
}

/// The value field of a symbol that starts at `address` in libc, and libc's base.
fn symbol_at(address: usize) -> Option<(&'static AtomicUsize, usize)> {
    let (mut info, mut symbol) = (MaybeUninit::<libc::Dl_info>::zeroed(), std::ptr::null_mut());
    // SAFETY: zeros are a valid `Dl_info`. With this flag the call gives an entry of libc's symbol
    // table, which is never unloaded.
    unsafe {
        libc::dladdr1(address as *const _, info.as_mut_ptr(), &raw mut symbol, RTLD_DL_SYMENT);
        let (info, symbol) = (info.assume_init(), symbol.cast::<libc::Elf64_Sym>());
        (info.dli_saddr as usize == address).then(|| {
            (AtomicUsize::from_ptr((&raw mut (*symbol).st_value).cast()), info.dli_fbase as usize)
        })
    }
}
