//! Limits the part of a program that a tape covers.
//!
//! Both calls are optional, act on the whole process, and do nothing unless the program is being
//! recorded or follows a tape. They may be repeated to cover several parts.
//!
//! ```
//! let matrix = vec![1.0_f64; 1 << 16];
//! farmem_hints::tape::begin();
//! let sum: f64 = matrix.iter().sum();
//! farmem_hints::tape::end();
//! # assert_eq!(sum, 65536.0);
//! ```

use core::ffi::{CStr, c_int};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

/// The exported data symbol that holds the [`Calls`].
const SYMBOL: &CStr = c"farmem_tape_v1";

static INSTALLED: AtomicPtr<Calls> = AtomicPtr::new(ptr::null_mut());

/// What the runtime offers. `include/farmem_tape.h` mirrors it.
#[doc(hidden)]
#[repr(C)]
pub struct Calls {
    /// Takes 1 where a traced part begins, and 0 where it ends.
    pub mark: extern "C" fn(inside: c_int),
}

/// Sends this program's calls to a runtime that is linked into it.
#[doc(hidden)]
pub fn install(calls: &'static Calls) {
    // Release: pairs with the Acquire in `mark`.
    INSTALLED.store(ptr::from_ref(calls).cast_mut(), Ordering::Release);
}

/// The traced part starts here. What came before the first call is left off the tape.
pub fn begin() {
    mark(true);
}

/// The traced part ends here.
pub fn end() {
    mark(false);
}

fn mark(inside: bool) {
    let installed = INSTALLED.load(Ordering::Acquire);
    let calls = if installed.is_null() { crate::link::symbol(SYMBOL).cast() } else { installed };
    // SAFETY: it is null, or a static `Calls` in a program or a library that is never unloaded.
    if let Some(calls) = unsafe { calls.as_ref() } {
        (calls.mark)(inside.into());
    }
}
