//! The C interface. `include/farmem_sidecar.h` states what each pointer must be; that is the
//! contract behind every `unsafe` here.

mod parser;

use crate::{Address, Consumer, Error, ErrorKind, FarMemory, Mark, Options, Region, Request};
use crate::{Result, Sidecar};
use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_uint};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;
use std::{ptr, slice};

const PREFETCH_DELETES: c_uint = 1;

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// `farmem_request`.
struct Issued {
    request: Request,
    /// Where a read goes.
    buffer: *mut u8,
}

type Out<'a> = Option<&'a mut *mut Issued>;

fn noted<T>(result: Result<T>) -> Option<T> {
    result.map_err(|e| LAST_ERROR.set(CString::new(e.to_string()).unwrap_or_default())).ok()
}

fn status(result: Result<()>) -> c_int {
    noted(result).map_or(-1, |()| 0)
}

fn issue(request: Result<Request>, buffer: *mut u8, out: Out<'_>) -> c_int {
    status(request.map(|request| {
        if let Some(out) = out {
            *out = Box::into_raw(Box::new(Issued { request, buffer }));
        }
    }))
}

/// # Safety
/// `start` is valid for `size` bytes. It may be anything if there are none.
unsafe fn bytes<'a>(start: *const u8, size: usize) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if size == 0 { &[] } else { unsafe { slice::from_raw_parts(start, size) } }
}

#[unsafe(no_mangle)]
extern "C" fn farmem_far_error() -> *const c_char {
    LAST_ERROR.with_borrow(|message| message.as_ptr())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_connect(
    server: *const c_char,
    key_file: *const c_char,
    parser: Option<&parser::Table>,
    zone_size: usize,
    flags: c_uint,
) -> Option<Box<FarMemory>> {
    if flags & !PREFETCH_DELETES != 0 {
        let cause = format!("the flags {flags:#x} are unknown");
        return noted(Err(Error::new(ErrorKind::Config, cause, "pass 0")));
    }
    // SAFETY: each is null or a C string.
    let text = |start: *const c_char| (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) });
    let options = Options {
        servers: text(server).map(|url| url.to_string_lossy().into_owned()).into_iter().collect(),
        key_file: text(key_file).map(|path| OsStr::from_bytes(path.to_bytes()).into()),
        ..Options::default()
    };
    let options = noted(options.with_environment())?;
    let Some(&table) = parser else { return noted(FarMemory::connect(&options)).map(Box::new) };
    // SAFETY: the caller vouches for the table.
    let mut sidecar = Sidecar::new(move || unsafe { parser::Foreign::open(table) });
    if zone_size != 0 {
        sidecar = sidecar.loading_zone(zone_size);
    }
    if flags & PREFETCH_DELETES != 0 {
        sidecar = sidecar.prefetch_deletes();
    }
    noted(FarMemory::with_sidecar(&options, sidecar)).map(Box::new)
}

#[unsafe(no_mangle)]
extern "C" fn farmem_far_disconnect(_far: Option<Box<FarMemory>>) {}

#[unsafe(no_mangle)]
extern "C" fn farmem_far_sidecar_pid(far: &FarMemory) -> c_int {
    far.statistics().sidecar_pid.map_or(0, u32::cast_signed)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_allocate(far: &FarMemory, size: u64, out: *mut Region) -> c_int {
    // SAFETY: `out` is valid for the write.
    status(far.allocate(size).map(|region| unsafe { out.write(region) }))
}

#[unsafe(no_mangle)]
extern "C" fn farmem_far_deallocate(far: &FarMemory, region: Region) -> c_int {
    status(far.deallocate(region))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_read(
    far: &FarMemory,
    address: Address,
    buffer: *mut u8,
    size: usize,
    out: Out<'_>,
) -> c_int {
    issue(far.read(address, size), buffer, out)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_write(
    far: &FarMemory,
    address: Address,
    data: *const u8,
    size: usize,
    out: Out<'_>,
) -> c_int {
    // SAFETY: the data is valid for the call.
    issue(far.write(address, unsafe { bytes(data, size) }), ptr::null_mut(), out)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_poll(far: &FarMemory, issued: *mut Issued) -> c_int {
    // SAFETY: the request is live, and the caller gives it up unless it is under way.
    unsafe {
        match far.poll(&(*issued).request) {
            Ok(false) => 0,
            _ => farmem_far_wait(far, Box::from_raw(issued)) | 1,
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_wait(far: &FarMemory, issued: Box<Issued>) -> c_int {
    let Issued { request, buffer } = *issued;
    // SAFETY: the buffer has the size that was read, which for a write is none.
    let deliver = |read: Vec<u8>| unsafe { buffer.copy_from(read.as_ptr(), read.len()) };
    status(far.wait(request).map(deliver))
}

#[unsafe(no_mangle)]
extern "C" fn farmem_far_flush(far: &FarMemory) -> c_int {
    status(far.flush())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_write_item(
    far: &FarMemory,
    key: *const u8,
    key_size: usize,
    address: Address,
    value: *const u8,
    size: usize,
    out: Out<'_>,
) -> c_int {
    // SAFETY: both are valid for the call.
    let (key, value) = unsafe { (bytes(key, key_size), bytes(value, size)) };
    issue(far.write_item(key, address, value), ptr::null_mut(), out)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_read_item(
    far: &FarMemory,
    key: *const u8,
    key_size: usize,
    address: Address,
    buffer: *mut u8,
    size: usize,
    out: Out<'_>,
) -> c_int {
    // SAFETY: the key is valid for the call.
    issue(far.read_item(unsafe { bytes(key, key_size) }, address, size), buffer, out)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_fetch_item(
    far: &FarMemory,
    key: *const u8,
    key_size: usize,
    address: Address,
    buffer: *mut u8,
    size: usize,
) -> c_int {
    // SAFETY: the key is valid for the call.
    let value = far.fetch_item(unsafe { bytes(key, key_size) }, address, size);
    // SAFETY: the buffer has the size that was read.
    status(value.map(|value| unsafe { buffer.copy_from(value.as_ptr(), size) }))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_forget_item(far: &FarMemory, key: *const u8, size: usize) {
    // SAFETY: the key is valid for the call.
    far.forget_item(unsafe { bytes(key, size) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_drop_item(far: &FarMemory, key: *const u8, size: usize) {
    // SAFETY: the key is valid for the call.
    far.drop_item(unsafe { bytes(key, size) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_far_mirror(
    far: &FarMemory,
    connection: u64,
    stream: *const u8,
    size: usize,
) -> Mark {
    // SAFETY: the bytes are valid for the call.
    far.mirror(connection, unsafe { bytes(stream, size) })
}

#[unsafe(no_mangle)]
extern "C" fn farmem_far_close_connection(far: &FarMemory, connection: u64) {
    far.close_connection(connection);
}

#[unsafe(no_mangle)]
extern "C" fn farmem_far_wait_prefetched(far: &FarMemory, mark: Mark, timeout_us: u64) -> c_int {
    far.wait_prefetched(mark, Duration::from_micros(timeout_us)).into()
}

#[unsafe(no_mangle)]
extern "C" fn farmem_consumer_open(far: &FarMemory) -> Box<Consumer> {
    Box::new(far.consumer())
}

#[unsafe(no_mangle)]
extern "C" fn farmem_consumer_close(_consumer: Option<Box<Consumer>>) {}

#[unsafe(no_mangle)]
unsafe extern "C" fn farmem_check_and_return(
    consumer: &mut Consumer,
    key: *const u8,
    key_size: usize,
    buffer: *mut u8,
    capacity: usize,
) -> isize {
    // SAFETY: both are valid for the call, and the buffer is only written.
    let (key, buffer) = unsafe {
        let buffer =
            if capacity == 0 { &mut [] } else { slice::from_raw_parts_mut(buffer, capacity) };
        (bytes(key, key_size), buffer)
    };
    consumer.check_and_return(key, buffer).map_or(-1, usize::cast_signed)
}
