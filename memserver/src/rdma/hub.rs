//! Listens on the connection manager, and admits queue pairs that bring a ticket.
//!
//! Tickets are handed out over TCP connections that have proved the key. A queue pair lasts until
//! its TCP connection dismisses it.

use crate::sessions::Session;
use farmem_settings::size;
use farmem_store::rdma::call::Ticket;
use farmem_store::rdma::verbs::{self, Device, Event, Id, Manager, QueuePair, Route};
use farmem_store::{Error, ErrorKind, Result, host};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

const CAP_IPC_LOCK: u32 = 14;

struct Guest {
    session: Arc<Session>,
    connection: Option<(Id, QueuePair)>,
}

pub struct Hub {
    manager: Manager,
    port: u16,
    guests: Mutex<HashMap<Ticket, Guest>>,
}

/// Open devices, by the kernel's number.
type Devices = HashMap<i32, Arc<Device>>;

impl Hub {
    /// Serves `addresses` for as long as the process lives.
    pub fn start(addresses: &[SocketAddr], capacity_bytes: u64) -> Result<Arc<Self>> {
        verbs::prepare()?;
        check_memlock(capacity_bytes)?;
        let (manager, mut port, mut refusal) = (Manager::open()?, 0, None);
        // Clients learn the port from their tickets, so any will do. Of a name's several addresses,
        // some may have no device.
        for mut address in addresses.iter().copied() {
            address.set_port(port);
            match manager.listen(address) {
                Ok(bound) => port = bound,
                Err(error) => refusal = Some(error),
            }
        }
        if let (0, Some(error)) = (port, refusal) {
            return Err(error);
        }
        let hub = Arc::new(Self { manager, port, guests: Mutex::default() });
        let serving = hub.clone();
        std::thread::spawn(move || serving.serve());
        Ok(hub)
    }

    pub(super) fn port(&self) -> u16 {
        self.port
    }

    pub(super) fn invite(&self, session: &Arc<Session>) -> Ticket {
        let ticket = host::random();
        self.guests.lock().insert(ticket, Guest { session: session.clone(), connection: None });
        ticket
    }

    /// Voids a ticket. Once this returns, no write of its queue pair can land.
    pub(super) fn dismiss(&self, ticket: &Ticket) {
        let guest = self.guests.lock().remove(ticket);
        if let Some((id, queue)) = guest.and_then(|guest| guest.connection) {
            drop(queue);
            self.manager.destroy(id);
        }
    }

    fn serve(&self) {
        let (mut devices, watch) =
            (Devices::new(), [(self.manager.as_fd().as_raw_fd(), libc::POLLIN)]);
        loop {
            match self.manager.next_event() {
                Ok(Some((id, Event::Request { data, reads }))) => {
                    if let Err(Error { cause, fix, .. }) =
                        self.admit(id, &data, reads, &mut devices)
                    {
                        tracing::warn!(reason = cause, fix, "queue pair refused");
                        self.manager.destroy(id);
                    }
                }
                Ok(Some(_)) => {}
                Ok(None) => host::wait(&watch, Duration::from_secs(3600)),
                Err(error) => return tracing::warn!(reason = error.cause, "rdma stopped"),
            }
        }
    }

    fn admit(&self, id: Id, data: &[u8], reads: u8, devices: &mut Devices) -> Result<()> {
        let mut guests = self.guests.lock();
        let guest = data.first_chunk().and_then(|ticket: &Ticket| guests.get_mut(ticket));
        let Some(guest) = guest.filter(|guest| guest.connection.is_none()) else {
            return Err(Error::new(
                ErrorKind::Protocol,
                "it has no valid ticket",
                "connect with farmem",
            ));
        };
        let route = self.manager.route(id)?;
        let device = open(devices, route)?;
        let queue = QueuePair::passive(&guest.session.keys.domain(device)?)?;
        self.manager.accept(id, &queue, reads.min(device.limits(route)?.reads_in))?;
        guest.connection = Some((id, queue));
        Ok(())
    }
}

fn open(devices: &mut Devices, route: Route) -> Result<&Arc<Device>> {
    Ok(match devices.entry(route.device) {
        Entry::Occupied(known) => known.into_mut(),
        Entry::Vacant(room) => room.insert(Device::open(route)?),
    })
}

/// Refuses now what would otherwise fail once clients depend on it.
fn check_memlock(capacity_bytes: u64) -> Result<()> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let capabilities = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let capabilities = capabilities.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    let is_exempt = capabilities.is_some_and(|bits| bits >> CAP_IPC_LOCK & 1 == 1);
    match verbs::memlock_limit().filter(|&limit| limit < capacity_bytes && !is_exempt) {
        None => Ok(()),
        Some(limit) => {
            let (capacity, limit) = (size::display(capacity_bytes), size::display(limit));
            let cause = format!(
                "--rdma pins all it lends, up to {capacity}, but RLIMIT_MEMLOCK is {limit}"
            );
            Err(Error::new(ErrorKind::Config, cause, verbs::MEMLOCK_FIX))
        }
    }
}
