//! A private copy of libibverbs, loaded at run time.
//!
//! The copy lives in a link-map namespace of its own, with a libc of its own. Drivers call `malloc`,
//! `getenv` and `fopen` when they set up a queue; in the program's libc those would reach the
//! program's heap, which may be far, on threads that must never fault. Here they cannot.

use super::abi::{CompChannel, Context, Cq, Device, DeviceAttr, Mr, Pd, PortAttr, Qp};
use super::abi::{QpAttr, QpInitAttr};
use crate::{Error, ErrorKind, Result};
use libc::{c_char, c_int, c_uint, c_void};
use std::ffi::{CStr, CString};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::ptr::{NonNull, null_mut};
use std::sync::OnceLock;

const LC_GLOBAL_LOCALE: isize = -1;

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub struct Library {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl Library {
            fn resolve(handle: NonNull<c_void>) -> Result<Self> {
                Ok(Self {$(
                    // SAFETY: the signature is that of the function's manual page.
                    $name: unsafe {
                        std::mem::transmute::<
                            NonNull<c_void>,
                            unsafe extern "C" fn($($argument),*) $(-> $result)?,
                        >(symbol(handle, concat!(stringify!($name), "\0"))?)
                    },
                )*})
            }
        }
    };
}

functions! {
    __errno_location() -> *mut c_int;
    mallopt(c_int, c_int) -> c_int;
    uselocale(isize) -> isize;
    ibv_get_device_list(*mut c_int) -> *mut *mut Device;
    ibv_free_device_list(*mut *mut Device);
    ibv_get_device_guid(*mut Device) -> u64;
    ibv_get_device_index(*mut Device) -> c_int;
    ibv_open_device(*mut Device) -> *mut Context;
    ibv_close_device(*mut Context) -> c_int;
    ibv_query_device(*mut Context, *mut DeviceAttr) -> c_int;
    ibv_query_port(*mut Context, u8, *mut PortAttr) -> c_int;
    ibv_alloc_pd(*mut Context) -> *mut Pd;
    ibv_dealloc_pd(*mut Pd) -> c_int;
    ibv_reg_mr(*mut Pd, *mut u8, usize, c_int) -> *mut Mr;
    ibv_reg_mr_iova(*mut Pd, *mut u8, usize, u64, c_int) -> *mut Mr;
    ibv_dereg_mr(*mut Mr) -> c_int;
    ibv_create_comp_channel(*mut Context) -> *mut CompChannel;
    ibv_destroy_comp_channel(*mut CompChannel) -> c_int;
    ibv_create_cq(*mut Context, c_int, *mut c_void, *mut CompChannel, c_int) -> *mut Cq;
    ibv_destroy_cq(*mut Cq) -> c_int;
    ibv_get_cq_event(*mut CompChannel, *mut *mut Cq, *mut *mut c_void) -> c_int;
    ibv_ack_cq_events(*mut Cq, c_uint);
    ibv_create_qp(*mut Pd, *mut QpInitAttr) -> *mut Qp;
    ibv_modify_qp(*mut Qp, *mut QpAttr, c_int) -> c_int;
    ibv_destroy_qp(*mut Qp) -> c_int;
    ibv_wc_status_str(u32) -> *const c_char;
}

impl Library {
    /// The library, ready for use on this thread.
    ///
    /// The first call loads it and its drivers, which takes the dynamic linker's lock.
    pub fn get() -> Result<&'static Self> {
        static LIBRARY: OnceLock<Result<Library>> = OnceLock::new();
        let library = LIBRARY.get_or_init(Self::load).as_ref().map_err(Error::clone)?;
        library.adopt_thread();
        Ok(library)
    }

    /// Sets up the per-thread character tables, which a libc does only for threads that it starts.
    pub fn adopt_thread(&self) {
        // SAFETY: the global locale is always valid.
        unsafe { (self.uselocale)(LC_GLOBAL_LOCALE) };
    }

    fn load() -> Result<Self> {
        // SAFETY: the name is a C string, and the library's initializers touch only its namespace.
        let handle = unsafe {
            libc::dlmopen(libc::LM_ID_NEWLM, c"libibverbs.so.1".as_ptr(), libc::RTLD_NOW)
        };
        let handle = NonNull::new(handle).ok_or_else(unloadable)?;
        let library = Self::resolve(handle)?;
        let environ = symbol(handle, "environ\0")?.cast();
        // SAFETY: nothing else uses this libc yet. Listing the devices loads their drivers.
        unsafe {
            environ.write(copy_environment());
            (library.mallopt)(libc::M_ARENA_MAX, 1);
            library.adopt_thread();
            if let Some(list) = NonNull::new((library.ibv_get_device_list)(null_mut())) {
                (library.ibv_free_device_list)(list.as_ptr());
            }
        }
        Ok(library)
    }

    /// Checks the result of a function that returns an object, or null and sets `errno`.
    pub fn created<T>(&self, object: *mut T) -> io::Result<NonNull<T>> {
        // SAFETY: every thread has an `errno`.
        let errno = || unsafe { *(self.__errno_location)() };
        NonNull::new(object).ok_or_else(|| io::Error::from_raw_os_error(errno()))
    }
}

/// Checks the result of a function that returns zero or an error number.
pub fn status(errno: c_int) -> io::Result<()> {
    if errno == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(errno.abs())) }
}

fn symbol(handle: NonNull<c_void>, name: &str) -> Result<NonNull<c_void>> {
    let name = CStr::from_bytes_with_nul(name.as_bytes()).expect("names end in a zero");
    // SAFETY: the handle is never closed.
    NonNull::new(unsafe { libc::dlsym(handle.as_ptr(), name.as_ptr()) }).ok_or_else(unloadable)
}

fn unloadable() -> Error {
    // SAFETY: a call into the dynamic linker has just failed on this thread, so there is a message.
    let reason = unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy();
    Error::new(
        ErrorKind::Config,
        format!("RDMA needs libibverbs, which did not load: {reason}"),
        "install it (Debian: apt install libibverbs1 ibverbs-providers), or use tcp://",
    )
}

fn copy_environment() -> *const *mut c_char {
    let entries = std::env::vars_os().filter_map(|(mut entry, value)| {
        entry.extend(["=".as_ref(), value.as_os_str()]);
        CString::new(entry.into_vec()).ok().map(CString::into_raw)
    });
    entries.chain([null_mut()]).collect::<Vec<_>>().leak().as_ptr()
}
