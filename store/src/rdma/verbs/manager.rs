//! The kernel's RDMA connection manager, through `/dev/infiniband/rdma_cm`.
//!
//! librdmacm keeps one verbs context for each device in a global, which could serve neither two
//! descriptor tables nor a forked child. The commands under it are few and keep no state here.

use super::abi::{self, Plain};
use super::{QueuePair, failed, has_device, no_device};
use crate::descriptors::Sheltered;
use crate::{Error, ErrorKind, Result};
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

const PATH: &str = "/dev/infiniband/rdma_cm";
const RESOLVE_MS: u32 = 2000;
const BACKLOG: u32 = 1024;
/// The largest count that the field holds.
const RETRIES: u8 = 7;

/// An endpoint, like a socket. It ends with [`Manager::destroy`] or with its manager.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(u32);

/// The local device and port of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    /// The kernel's number for the device.
    pub device: i32,
    pub(super) guid: u64,
    pub(super) port: u8,
}

/// What happened to an endpoint.
#[derive(Debug)]
pub enum Event {
    /// A client asks to connect, and the endpoint is new. Destroying it refuses.
    Request {
        /// What the client sent along, perhaps padded.
        data: Vec<u8>,
        /// How many reads it would like to have outstanding.
        reads: u8,
    },
    /// A client's endpoint has a device.
    AddressResolved,
    /// A client's endpoint has a path.
    RouteResolved,
    /// The server has accepted.
    Accepted,
    /// The kernel has connected the queue pair itself, as it does on iWARP only.
    Established,
    /// The endpoint is of no more use, for this reason.
    Ended(io::Error),
}

/// A set of endpoints and the queue of their events.
pub struct Manager(Sheltered);

impl Manager {
    /// Opens one in the calling thread's descriptor table.
    pub fn open() -> Result<Self> {
        let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(PATH);
        file.and_then(Sheltered::new).map(Self).map_err(|error| {
            let fix = match error.kind() {
                io::ErrorKind::NotFound if !has_device() => return no_device(),
                io::ErrorKind::NotFound => {
                    "modprobe rdma_ucm; in a container, pass in /dev/infiniband"
                }
                _ => {
                    "give this user access to /dev/infiniband/*, as the udev rules of rdma-core do"
                }
            };
            Error::new(ErrorKind::Config, format!("cannot open {PATH}: {error}"), fix)
        })
    }

    /// Listens on `address`, where port 0 means any, and returns the port.
    pub fn listen(&self, address: SocketAddr) -> Result<u16> {
        let id = self.create()?;
        let bind = abi::CmBindIp { response: 0, addr: socket_address(address), id: id.0 };
        self.command(abi::CM_CMD_BIND_IP, bind, 0).map_err(|error| unserved(address, &error))?;
        self.command(abi::CM_CMD_LISTEN, [id.0, BACKLOG], 0).map_err(failed("listen"))?;
        Ok(u16::from_be(self.query_route(id)?.src_addr.sin6_port))
    }

    /// The next event, if there is one.
    pub fn next_event(&self) -> Result<Option<(Id, Event)>> {
        let raw: abi::CmEvent = match self.query(abi::CM_CMD_GET_EVENT, Id(0), 0) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            other => other.map_err(failed("read a connection event"))?,
        };
        let event = match raw.event {
            abi::CM_EVENT_CONNECT_REQUEST => Event::Request {
                data: raw.conn.private_data[..raw.conn.private_data_len.into()].to_vec(),
                reads: raw.conn.responder_resources,
            },
            abi::CM_EVENT_ADDR_RESOLVED => Event::AddressResolved,
            abi::CM_EVENT_ROUTE_RESOLVED => Event::RouteResolved,
            abi::CM_EVENT_CONNECT_RESPONSE => Event::Accepted,
            abi::CM_EVENT_ESTABLISHED => Event::Established,
            _ => Event::Ended(reason(&raw)),
        };
        Ok(Some((Id(raw.id), event)))
    }

    /// Accepts a request, letting the client have `reads` outstanding.
    pub fn accept(&self, id: Id, queue: &QueuePair, reads: u8) -> Result<()> {
        self.make_ready(id, queue, Some(reads))?;
        let mut connect = connection(id, queue);
        connect.conn_param.responder_resources = reads;
        let accept = abi::CmAccept { uid: 0, connect };
        self.command(abi::CM_CMD_ACCEPT, accept, 0).map_err(failed("accept a connection"))
    }

    /// Starts to find the device that leads to `server`. [`Event::AddressResolved`] follows.
    pub(crate) fn resolve_address(&self, server: SocketAddr) -> Result<Id> {
        let (id, dst_addr) = (self.create()?, socket_address(server));
        let resolve =
            abi::CmResolveIp { dst_addr, id: id.0, timeout_ms: RESOLVE_MS, ..Plain::zeroed() };
        self.command(abi::CM_CMD_RESOLVE_IP, resolve, 0)
            .map_err(|error| unserved(server, &error))?;
        Ok(id)
    }

    /// Starts to find the path. [`Event::RouteResolved`] follows.
    pub(crate) fn resolve_route(&self, id: Id) -> Result<()> {
        self.command(abi::CM_CMD_RESOLVE_ROUTE, [id.0, RESOLVE_MS], 0)
            .map_err(failed("find a route"))
    }

    /// Sends a request with `data`, asking to have `reads` outstanding. [`Event::Accepted`] follows.
    pub(crate) fn connect(&self, id: Id, queue: &QueuePair, data: &[u8], reads: u8) -> Result<()> {
        let mut connect = connection(id, queue);
        let parameters = &mut connect.conn_param;
        parameters.private_data[..data.len()].copy_from_slice(data);
        parameters.private_data_len = data.len().try_into().expect("the data are short");
        (parameters.initiator_depth, parameters.retry_count) = (reads, RETRIES);
        self.command(abi::CM_CMD_CONNECT, connect, 0).map_err(failed("connect"))
    }

    /// Completes an accepted connection. The queue pair may be used at once.
    pub(crate) fn confirm(&self, id: Id, queue: &QueuePair) -> Result<()> {
        self.make_ready(id, queue, None)?;
        let confirm =
            abi::CmAccept { uid: 0, connect: abi::CmConnect { id: id.0, ..Plain::zeroed() } };
        self.command(abi::CM_CMD_ACCEPT, confirm, 0).map_err(failed("confirm a connection"))
    }

    /// Where a resolved or requested endpoint is.
    pub fn route(&self, id: Id) -> Result<Route> {
        let route = self.query_route(id)?;
        Ok(Route { device: route.ibdev_index, guid: route.node_guid, port: route.port_num })
    }

    /// Ends an endpoint, which disconnects or refuses its peer.
    pub fn destroy(&self, id: Id) {
        _ = self.query::<abi::CmQuery>(abi::CM_CMD_DESTROY_ID, id, 0);
    }

    fn create(&self) -> Result<Id> {
        let mut id = 0_u32;
        let qp_type = abi::QPT_RC.try_into().expect("a small constant");
        let response = (&raw mut id).expose_provenance() as u64;
        // The kernel reports events only for endpoints with a `uid`. Those that we accept have none.
        let create =
            abi::CmCreateId { uid: 1, response, ps: abi::PS_TCP, qp_type, ..Plain::zeroed() };
        self.command(abi::CM_CMD_CREATE_ID, create, 4).map_err(failed("create an endpoint"))?;
        Ok(Id(id))
    }

    fn query_route(&self, id: Id) -> Result<abi::CmRoute> {
        self.query(abi::CM_CMD_QUERY_ROUTE, id, 0).map_err(failed("query a route"))
    }

    fn make_ready(&self, id: Id, queue: &QueuePair, reads_in: Option<u8>) -> Result<()> {
        let states = [abi::QPS_INIT, abi::QPS_RTR, abi::QPS_RTS];
        states.into_iter().try_for_each(|state| self.transition(id, queue, state, reads_in))
    }

    /// A client takes what was negotiated. A server has yet to answer, and applies its own limit.
    fn transition(
        &self,
        id: Id,
        queue: &QueuePair,
        state: u32,
        reads_in: Option<u8>,
    ) -> Result<()> {
        let modify = |mut attributes: abi::CmQpAttr| {
            if let Some(reads) = reads_in {
                (attributes.tail.max_dest_rd_atomic, attributes.tail.max_rd_atomic) = (reads, 0);
            }
            queue.modify(&attributes)
        };
        let attributes = self.query(abi::CM_CMD_INIT_QP_ATTR, id, state);
        attributes.and_then(modify).map_err(failed("set up a queue pair"))
    }

    fn query<Answer: Plain>(&self, command: u32, id: Id, option: u32) -> io::Result<Answer> {
        let mut answer = Answer::zeroed();
        let response = (&raw mut answer).expose_provenance() as u64;
        self.command(command, abi::CmQuery { response, id: id.0, option }, size_of::<Answer>())?;
        Ok(answer)
    }

    /// Any `response` field of `body` must point to `answer_bytes` that the kernel may write.
    fn command<Body>(&self, command: u32, body: Body, answer_bytes: usize) -> io::Result<()> {
        #[repr(C)]
        struct Message<Body>(u32, u16, u16, Body);
        let short = |bytes: usize| u16::try_from(bytes).expect("commands are short");
        let message = Message(command, short(size_of::<Body>()), short(answer_bytes), body);
        // SAFETY: the kernel reads the message, and writes only the answer.
        let written = unsafe {
            libc::write(self.0.as_raw_fd(), (&raw const message).cast(), size_of_val(&message))
        };
        if written < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}

impl AsFd for Manager {
    /// Readable while there is an event.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn connection(id: Id, queue: &QueuePair) -> abi::CmConnect {
    let conn_param = abi::CmConnParam { qp_num: queue.number(), valid: 1, ..Plain::zeroed() };
    abi::CmConnect { conn_param, id: id.0, ..Plain::zeroed() }
}

fn reason(raw: &abi::CmEvent) -> io::Error {
    match (raw.event, raw.status) {
        (abi::CM_EVENT_REJECTED, reason) => io::Error::other(format!("rejected (reason {reason})")),
        (abi::CM_EVENT_DEVICE_REMOVAL, _) => io::Error::other("the device was removed"),
        (_, errno @ ..0) => io::Error::from_raw_os_error(-errno),
        (event, status) => io::Error::other(format!("event {event} with status {status}")),
    }
}

pub(crate) fn unserved(address: SocketAddr, error: &io::Error) -> Error {
    Error::new(
        ErrorKind::Unreachable,
        format!("no RDMA device here has a path to {}: {error}", address.ip()),
        "use an address of the interface that `rdma link` shows (for InfiniBand, its IPoIB address)",
    )
}

/// The kernel takes either family in the space of the larger.
fn socket_address(address: SocketAddr) -> libc::sockaddr_in6 {
    let (family, flow, ip, scope) = match address {
        SocketAddr::V4(v4) => (libc::AF_INET, u32::from_ne_bytes(v4.ip().octets()), [0; 16], 0),
        SocketAddr::V6(v6) => (libc::AF_INET6, 0, v6.ip().octets(), v6.scope_id()),
    };
    libc::sockaddr_in6 {
        sin6_family: family.try_into().expect("a small constant"),
        sin6_port: address.port().to_be(),
        // An IPv4 address lies where IPv6 has its flow label.
        sin6_flowinfo: flow,
        sin6_addr: libc::in6_addr { s6_addr: ip },
        sin6_scope_id: scope,
    }
}
