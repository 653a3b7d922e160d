//! The messages that a client and the server's RDMA side exchange, as `docs/rdma.md` describes them.

#![forbid(unsafe_code)]

use crate::SLAB_BYTES;
use crate::wire::CALL_BYTES;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// What a connection request must carry. It works once.
pub type Ticket = [u8; 16];

/// Asks for a [`Ticket`], and ends the queue pair of this connection's previous one.
pub const INVITE: u8 = 1;
/// Asks for the key of a slab.
pub const KEY: u8 = 2;

/// A question, which the server fills in and sends back.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Call {
    /// [`INVITE`] or [`KEY`].
    pub kind: u8,
    /// In the answer, one of [`crate::wire::status`].
    pub status: u8,
    /// Answers `INVITE`: where the connection manager listens.
    pub port: U16,
    /// Answers `INVITE`: names the session's protection domain, in which alone its keys work.
    pub domain: U32,
    /// Answers `INVITE`.
    pub ticket: Ticket,
    /// For `KEY`: the slab.
    pub handle: U64,
    /// Answers `KEY`.
    pub key: U32,
    /// Zero.
    pub reserved: [u8; 92],
}

const _: () = assert!(size_of::<Call>() == CALL_BYTES);

impl Call {
    /// A question of `kind`.
    pub fn new(kind: u8, handle: u64) -> Self {
        Self { kind, handle: handle.into(), ..Self::new_zeroed() }
    }
}

/// The remote address at which a slab starts.
///
/// Devices reuse keys, but clients do not reuse handles. So a late transfer to a released slab fails
/// even if its key has gone to another.
pub fn slab_address(handle: u64) -> u64 {
    handle % (1 << 40) * SLAB_BYTES as u64
}
