//! An open device, its protection domains, and registered memory.

use super::abi::{self, Plain};
use super::library::{Library, status};
use super::{Route, failed, memlock_limit};
use crate::descriptors::Sheltered;
use crate::{Error, ErrorKind, Result};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

/// A descriptor that the library opened and keeps in a public field. We own and shelter it, and
/// keep the field up to date.
pub(super) struct Lent {
    descriptor: Sheltered,
    field: NonNull<i32>,
}

impl Lent {
    /// # Safety
    /// `field` holds an open descriptor, and stays valid for as long as the result is used.
    pub unsafe fn take(field: *mut i32) -> io::Result<Self> {
        // SAFETY: the caller's promise. The library closes whatever the field holds, so it holds
        // nothing while the descriptor changes hands.
        let (owned, field) =
            unsafe { (OwnedFd::from_raw_fd(field.replace(-1)), NonNull::new_unchecked(field)) };
        let lent = Self { descriptor: Sheltered::new(owned)?, field };
        lent.refresh();
        Ok(lent)
    }

    /// Returns the descriptor's present number, after telling the library.
    pub fn refresh(&self) -> i32 {
        let number = self.descriptor.as_raw_fd();
        self.set(number);
        number
    }

    /// Keeps the library from closing the descriptor.
    pub fn withdraw(&self) {
        self.set(-1);
    }

    fn set(&self, number: i32) {
        // SAFETY: the field is valid, and the library only reads it.
        let field = unsafe { AtomicI32::from_ptr(self.field.as_ptr()) };
        if field.load(Relaxed) != number {
            field.store(number, Relaxed);
        }
    }
}

/// What a device allows one queue pair.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Work requests in a send queue, and entries in its completion queue.
    pub depth: u32,
    /// Reads that may be outstanding towards a peer.
    pub reads_out: u8,
    /// Reads that a peer may have outstanding towards us.
    pub reads_in: u8,
    /// The longest transfer.
    pub message_bytes: u32,
}

/// An open device. It belongs to the descriptor table that it was opened in.
pub struct Device {
    pub(super) library: &'static Library,
    pub(super) context: NonNull<abi::Context>,
    descriptors: Vec<Lent>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for Device {}
// SAFETY: as above.
unsafe impl Sync for Device {}

impl Device {
    /// Opens the device that `route` goes through.
    pub fn open(route: Route) -> Result<Arc<Self>> {
        let library = Library::get()?;
        let context = open_context(library, route)?;
        let mut device = Self { library, context, descriptors: Vec::new() };
        let context = context.as_ptr();
        // SAFETY: the context is open until the device is dropped.
        unsafe {
            for field in [&raw mut (*context).cmd_fd, &raw mut (*context).async_fd] {
                device.descriptors.push(Lent::take(field).map_err(failed("keep a descriptor"))?);
            }
        }
        Ok(Arc::new(device))
    }

    /// What the device and the port of `route` report.
    pub fn limits(&self, route: Route) -> Result<Limits> {
        let (library, context) = (self.enter(), self.context.as_ptr());
        let (mut device, mut port) = (abi::DeviceAttr::zeroed(), abi::PortAttr::zeroed());
        // SAFETY: the context is open, and both structures are large enough.
        unsafe {
            status((library.ibv_query_device)(context, &raw mut device))
                .and_then(|()| status((library.ibv_query_port)(context, route.port, &raw mut port)))
                .map_err(failed("query the device"))?;
        }
        Ok(Limits {
            depth: device.max_qp_wr.min(device.max_cqe),
            reads_out: device.max_qp_init_rd_atom.try_into().unwrap_or(u8::MAX),
            reads_in: device.max_qp_rd_atom.try_into().unwrap_or(u8::MAX),
            message_bytes: port.max_msg_sz,
        })
    }

    /// Precedes every call that may enter the kernel.
    pub(super) fn refresh(&self) {
        for descriptor in &self.descriptors {
            descriptor.refresh();
        }
    }

    /// Precedes every call off the data path.
    pub(super) fn enter(&self) -> &'static Library {
        self.refresh();
        self.library.adopt_thread();
        self.library
    }
}

fn open_context(library: &Library, route: Route) -> Result<NonNull<abi::Context>> {
    let mut count = 0;
    // SAFETY: the list holds `count` devices, and an open device outlives it.
    let opened = unsafe {
        let list = library.created((library.ibv_get_device_list)(&raw mut count));
        let list = list.map_err(failed("list the devices"))?.as_ptr();
        let devices = std::slice::from_raw_parts(list, count.try_into().unwrap_or(0));
        // Virtual functions may share a GUID, and without netlink the library knows no numbers.
        let found = devices.iter().find(|&&device| {
            (library.ibv_get_device_guid)(device) == route.guid
                && [route.device, -1].contains(&(library.ibv_get_device_index)(device))
        });
        let opened = found.map(|&device| library.created((library.ibv_open_device)(device)));
        (library.ibv_free_device_list)(list);
        opened
    };
    let no_driver = || {
        Error::new(
            ErrorKind::Config,
            format!("libibverbs cannot use the RDMA device {:016x}", u64::from_be(route.guid)),
            "install its driver (Debian: apt install ibverbs-providers) and load ib_uverbs; \
             in a container, pass in all of /dev/infiniband",
        )
    };
    opened.ok_or_else(no_driver)?.map_err(failed("open the device"))
}

impl Drop for Device {
    fn drop(&mut self) {
        let library = self.enter();
        // Drivers may still give commands while they close, so the library closes copies.
        for lent in self.descriptors.drain(..) {
            // SAFETY: duplicating has no memory effects.
            lent.set(unsafe { libc::fcntl(lent.refresh(), libc::F_DUPFD_CLOEXEC, 3) });
        }
        // SAFETY: whatever was made from the context held a reference to `self`.
        unsafe { (library.ibv_close_device)(self.context.as_ptr()) };
    }
}

/// A protection domain: its keys work on its own queue pairs and on no others.
pub struct Domain {
    pub(super) device: Arc<Device>,
    pub(super) pd: NonNull<abi::Pd>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for Domain {}
// SAFETY: as above.
unsafe impl Sync for Domain {}

impl Domain {
    /// A new domain on `device`.
    pub fn new(device: &Arc<Device>) -> Result<Arc<Self>> {
        let library = device.enter();
        // SAFETY: the context is open.
        let pd = library.created(unsafe { (library.ibv_alloc_pd)(device.context.as_ptr()) });
        let pd = pd.map_err(failed("allocate a protection domain"))?;
        Ok(Arc::new(Self { device: Arc::clone(device), pd }))
    }

    /// The device.
    pub fn device(&self) -> &Device {
        &self.device
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // SAFETY: whatever was made in the domain held a reference to `self`.
        unsafe { (self.device.enter().ibv_dealloc_pd)(self.pd.as_ptr()) };
    }
}

/// Who may use a [`Region`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Our own work requests, by virtual address.
    Local,
    /// Peers, to whom it starts at this page-aligned address.
    Remote(u64),
}

/// Pinned memory that the device may access. Once it is dropped, its key is void.
pub struct Region {
    domain: Arc<Domain>,
    mr: NonNull<abi::Mr>,
    key: u32,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for Region {}

impl Region {
    /// Registers `bytes` from `start`, which is page-aligned.
    ///
    /// # Safety
    /// The device may write to that memory until the region is dropped.
    pub unsafe fn new(
        domain: &Arc<Domain>,
        start: *mut u8,
        bytes: usize,
        access: Access,
    ) -> Result<Self> {
        const SHARED: i32 =
            abi::ACCESS_LOCAL_WRITE | abi::ACCESS_REMOTE_READ | abi::ACCESS_REMOTE_WRITE;
        let (library, pd) = (domain.device.enter(), domain.pd.as_ptr());
        // SAFETY: the caller's promise.
        let mr = library.created(unsafe {
            match access {
                Access::Local => (library.ibv_reg_mr)(pd, start, bytes, abi::ACCESS_LOCAL_WRITE),
                Access::Remote(at) => (library.ibv_reg_mr_iova)(pd, start, bytes, at, SHARED),
            }
        });
        let mr = mr.map_err(|error| unregistered(bytes, error))?;
        // SAFETY: the library has just made it.
        let abi::Mr { lkey, rkey, .. } = unsafe { mr.read() };
        let key = if access == Access::Local { lkey } else { rkey };
        Ok(Self { domain: Arc::clone(domain), mr, key })
    }

    /// The local or the remote key, according to the region's [`Access`].
    pub fn key(&self) -> u32 {
        self.key
    }
}

fn unregistered(bytes: usize, error: io::Error) -> Error {
    match (error.raw_os_error(), memlock_limit()) {
        (Some(libc::ENOMEM | libc::EPERM), Some(limit)) => Error::new(
            ErrorKind::Config,
            format!(
                "cannot pin {} KiB more for RDMA: RLIMIT_MEMLOCK is {} KiB",
                bytes >> 10,
                limit >> 10
            ),
            super::MEMLOCK_FIX,
        ),
        _ => failed("register memory")(error),
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: we own the region, and bind no memory window to it.
        unsafe { (self.domain.device.enter().ibv_dereg_mr)(self.mr.as_ptr()) };
    }
}
