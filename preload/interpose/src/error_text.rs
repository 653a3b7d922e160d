//! The texts of error numbers, which Rust's `io::Error` asks libc for.
//!
//! libc translates them, under locks of its locale code and with tables on the program's heap. The
//! pager may touch neither, so farmem's own code gets the untranslated text.

use crate::next;
use farmem_runtime::process::shield;
use std::ffi::{CStr, c_char, c_int};

unsafe extern "C" {
    safe fn strerrordesc_np(number: c_int) -> *const c_char;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __xpg_strerror_r(number: c_int, buffer: *mut c_char, bytes: usize) -> c_int {
    // SAFETY: the caller lends `bytes` at `buffer`, and libc's texts are strings that last.
    unsafe {
        if !shield::is_inside() || bytes == 0 {
            return next::strerror_r()(number, buffer, bytes);
        }
        let text = strerrordesc_np(number);
        let text = if text.is_null() { c"Unknown error" } else { CStr::from_ptr(text) };
        let length = text.count_bytes().min(bytes - 1);
        buffer.copy_from_nonoverlapping(text.as_ptr(), length);
        buffer.add(length).write(0);
    }
    0
}
