//! jemalloc's own functions, for whichever allocator owns the program's blocks.
//!
//! Programs that find these take `malloc` to be jemalloc's, and mix the two. So where the owner is an
//! allocator that lacks them, they are made from its standard functions, and have no controls.

use crate::allocators::{self, Functions};
use crate::heap::{self, NATURAL_ALIGN};
use farmem_runtime::process::{local_heap, shield};
use farmem_runtime::space::is_absurd;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::OnceLock;
use tikv_jemalloc_sys as jemalloc;

type Writer = Option<unsafe extern "C" fn(*mut c_void, *const c_char)>;

/// The flags hold the alignment's logarithm in these bits.
const ALIGN_BITS: c_int = 0x3f;

fn outermost() -> &'static Functions {
    &allocators::get().outermost
}

/// Exports each function, with what stands in for it. That also serves blocks of the local heap.
macro_rules! export {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty $(, of $block:ident)? $(, for $bytes:ident)? => $instead:expr;)*) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            type Function = unsafe extern "C" fn($($type),*) -> $result;
            static OWNERS: OnceLock<Option<Function>> = OnceLock::new();
            let find = || {
                if allocators::get().is_built_in() {
                    return Some(jemalloc::$name as Function);
                }
                let name = CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes());
                let address = allocators::get().linked_function(name.ok()?)?;
                // SAFETY: this is the type of jemalloc's function of that name.
                Some(unsafe { std::mem::transmute::<usize, Function>(address) })
            };
            $(if is_absurd($bytes) { return std::ptr::null_mut(); })?
            let owners = *OWNERS.get().unwrap_or_else(|| {
                shield::run(|| { let found = find(); OWNERS.get_or_init(|| found) })
            });
            // SAFETY: the caller keeps to jemalloc's contract.
            #[allow(unused_unsafe, reason = "some stand-ins are safe")]
            crate::keeping_errno(|| unsafe {
                match owners $(.filter(|_| !local_heap::owns($block.cast())))? {
                    Some(function) => function($($argument),*),
                    None => $instead,
                }
            })
        }
    )*};
}

export! {
    mallocx(bytes: usize, flags: c_int) -> *mut c_void, for bytes => allocate(bytes, flags);
    nallocx(bytes: usize, flags: c_int) -> usize => bytes;
    rallocx(block: *mut c_void, bytes: usize, flags: c_int) -> *mut c_void,
        of block, for bytes => heap::transplant(outermost, block, mallocx(bytes, flags), bytes);
    xallocx(block: *mut c_void, bytes: usize, extra: usize, flags: c_int) -> usize,
        of block => heap::size_of(outermost, block);
    sallocx(block: *const c_void, flags: c_int) -> usize, of block => heap::size_of(outermost, block);
    dallocx(block: *mut c_void, flags: c_int) -> (), of block => heap::release(outermost, block);
    sdallocx(block: *mut c_void, bytes: usize, flags: c_int) -> (), of block => heap::release(outermost, block);
    mallctl(name: *const c_char, old: *mut c_void, old_bytes: *mut usize, new: *mut c_void, new_bytes: usize) -> c_int => libc::ENOENT;
    mallctlnametomib(name: *const c_char, mib: *mut usize, length: *mut usize) -> c_int => libc::ENOENT;
    mallctlbymib(mib: *const usize, length: usize, old: *mut c_void, old_bytes: *mut usize, new: *mut c_void, new_bytes: usize) -> c_int => libc::ENOENT;
    malloc_stats_print(write: Writer, context: *mut c_void, options: *const c_char) -> () => ();
}

fn allocate(bytes: usize, flags: c_int) -> *mut c_void {
    let align = NATURAL_ALIGN.max(1 << (flags & ALIGN_BITS));
    let block = heap::allocate_aligned(outermost(), bytes, align);
    if !block.is_null() && flags & jemalloc::MALLOCX_ZERO != 0 {
        // SAFETY: the block is new, and all of its usable size is ours.
        unsafe { block.write_bytes(0, heap::size_of(outermost, block)) };
    }
    block
}
