//! The application's library: the memory API. The prefetching API is in `items`.

mod driver;
mod items;
mod keeper;
mod regions;
mod standby;
mod takeover;

use crate::engine::{Engine, slabs::Slabs};
use crate::error::system_error;
use crate::limits::{TICK, ZONE_BYTES};
use crate::link::Link;
use crate::process::Process;
use crate::settings::Sidecar;
use crate::zone::Changes;
use driver::{Answer, Driver, Mode};
use farmem_store::{Error, ErrorKind, Lane, LaneKind, Options, Result, Store};
pub use items::{Consumer, Mark, Statistics};
use keeper::Keeper;
pub use regions::{Address, Region};
use standby::Standby;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

/// Enough that a few thousand changes in flight rarely turn a fresh item away.
const CHANGE_ENTRIES: usize = 1 << 16;

struct Shared {
    link: Arc<Link>,
    changes: Arc<Changes>,
    process: Option<Process>,
    sidecar_gone: AtomicBool,
    driver: Mutex<Driver>,
    /// Allocates and releases slabs. Locked after `driver`, if both are.
    upkeep: Mutex<Box<dyn Lane>>,
    store: Arc<dyn Store>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("the library does not panic")
}

/// A read or a write that has been issued. Dropping it does not cancel it.
#[derive(Debug)]
pub struct Request(Pending);

#[derive(Debug)]
enum Pending {
    Read(Answer),
    /// The end of its last command.
    Write(u64),
}

/// An application's far memory, for all its threads. Dropping it frees every region.
///
/// Requests take effect in the order of their calls: a read returns what earlier writes wrote,
/// whether or not those have completed. They travel in batches, which leave at the next
/// [`poll`](Self::poll), [`wait`](Self::wait) or [`flush`](Self::flush). Once the store has
/// failed, every later request fails with the same error.
pub struct FarMemory {
    _keeper: Keeper,
    shared: Arc<Shared>,
}

impl FarMemory {
    /// Connects with no sidecar: the calling threads do the transfers, and nothing is prefetched.
    pub fn connect(options: &Options) -> Result<Self> {
        Self::start(options, None)
    }

    /// Connects, and forks a sidecar. Call it early, before the application has threads or much
    /// memory: the sidecar keeps a copy-on-write image of the process.
    pub fn with_sidecar(options: &Options, sidecar: Sidecar) -> Result<Self> {
        if !ZONE_BYTES.contains(&sidecar.zone_bytes) {
            let cause = format!("a Loading Zone cannot have {} bytes", sidecar.zone_bytes);
            return Err(Error::new(ErrorKind::Config, cause, "choose from 4 KiB to 4 GiB"));
        }
        Self::start(options, Some(sidecar))
    }

    fn start(options: &Options, sidecar: Option<Sidecar>) -> Result<Self> {
        let connection = farmem_store::connect(options)?;
        let zone_bytes = sidecar.as_ref().map_or(*ZONE_BYTES.start(), |it| it.zone_bytes);
        let link = Arc::new(Link::new(zone_bytes).map_err(|e| system_error("map rings", &e))?);
        let process =
            sidecar.map(|it| Process::start(&*connection.store, &link, it)).transpose()?;
        let lane = connection.store.open_lane(LaneKind::Demand)?;
        let mode = if process.is_some() {
            Mode::Sidecar(Standby::new(lane).map_err(|e| system_error("map a buffer", &e))?)
        } else {
            // SAFETY: the link is new, and no other process has it.
            Mode::Direct(Box::new(unsafe { Engine::new(link.clone(), lane, Slabs::default(), 0)? }))
        };
        let shared = Arc::new(Shared {
            link,
            changes: Arc::new(Changes::new(if process.is_some() { CHANGE_ENTRIES } else { 1 })),
            process,
            sidecar_gone: AtomicBool::new(false),
            driver: Mutex::new(Driver::new(mode)),
            upkeep: Mutex::new(connection.lane),
            store: connection.store,
        });
        Ok(Self { _keeper: Keeper::start(&shared)?, shared })
    }

    fn driver(&self) -> MutexGuard<'_, Driver> {
        lock(&self.shared.driver)
    }

    /// Makes a region of `bytes` zeros. It takes whole slabs of 4 MiB from the store.
    /// [`ErrorKind::Full`] leaves everything as it was.
    pub fn allocate(&self, bytes: u64) -> Result<Region> {
        let mut driver = self.driver();
        let (region, slabs) = driver.regions.insert(bytes)?;
        for flat in slabs.clone() {
            let id = driver.slab_id(flat);
            if let Err(error) = id.and_then(|id| lock(&self.shared.upkeep).allocate(id)) {
                driver.regions.remove(region)?;
                self.release(&driver, slabs.start..flat)?;
                return Err(error);
            }
        }
        Ok(region)
    }

    /// Waits for the requests issued so far, and frees `region` and the items in it.
    pub fn deallocate(&self, region: Region) -> Result<()> {
        let mut driver = self.driver();
        let slabs = driver.regions.remove(region)?;
        driver.discard(&self.shared, regions::span_of(&slabs))?;
        self.release(&driver, slabs)
    }

    fn release(&self, driver: &Driver, slabs: Range<u32>) -> Result<()> {
        let mut lane = lock(&self.shared.upkeep);
        for flat in slabs {
            lane.release(driver.slab_id(flat)?);
        }
        lane.poll(&mut Vec::new())
    }

    /// Starts to read `length` bytes.
    pub fn read(&self, address: Address, length: usize) -> Result<Request> {
        let mut driver = self.driver();
        let span = driver.regions.resolve(address, length)?;
        driver.read(&self.shared, span).map(|answer| Request(Pending::Read(answer)))
    }

    /// Copies `data`, and starts to write it.
    pub fn write(&self, address: Address, data: &[u8]) -> Result<Request> {
        let mut driver = self.driver();
        let span = driver.regions.resolve(address, data.len())?;
        driver.write(&self.shared, span.address, data).map(|end| Request(Pending::Write(end)))
    }

    /// Sends the requests issued so far on their way.
    pub fn flush(&self) -> Result<()> {
        self.driver().advance(&self.shared)
    }

    /// Whether `request` has completed, so that [`wait`](Self::wait) returns at once.
    pub fn poll(&self, request: &Request) -> Result<bool> {
        let outcome = if self.is_complete(request) { Ok(()) } else { self.flush() };
        if self.is_complete(request) { Ok(true) } else { outcome.map(|()| false) }
    }

    /// Waits for `request`, and returns the bytes of a read. A write returns none.
    pub fn wait(&self, request: Request) -> Result<Vec<u8>> {
        let signals = self.shared.link.signals();
        loop {
            let seen = signals.events();
            if self.poll(&request)? {
                break;
            }
            let mut driver = self.driver();
            if driver.has_sidecar() {
                // Other threads go on issuing requests while this one sleeps.
                drop(driver);
                signals.wait(seen, TICK);
            } else {
                driver.wait_until(&self.shared, || self.is_complete(&request))?;
            }
        }
        let Pending::Read(answer) = request.0 else { return Ok(Vec::new()) };
        Ok(match Arc::try_unwrap(answer) {
            Ok(only) => OnceLock::into_inner(only),
            // The thread that collected it has yet to let go.
            Err(shared) => shared.get().cloned(),
        }
        .expect("the read is complete"))
    }

    fn is_complete(&self, request: &Request) -> bool {
        match &request.0 {
            Pending::Read(answer) => answer.get().is_some(),
            Pending::Write(end) => self.shared.link.requests.head() >= *end,
        }
    }
}
