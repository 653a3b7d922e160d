//! The frames of the memory server's protocol, as `docs/protocol.md` describes them.
//!
//! Every frame has a fixed size, and integers are little-endian.

#![forbid(unsafe_code)]

use crate::{BLOCK_BYTES, MAX_RUN_PAGES, PAGE_BYTES, SLAB_SLOTS};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The first bytes in each direction.
pub const MAGIC: [u8; 6] = *b"farmem";
/// The protocol's version.
pub const VERSION: u16 = 1;
/// The payload of a [`verb::CALL`], and of its answer.
pub const CALL_BYTES: usize = 128;
/// In [`Request::cpu`]: not known.
pub const NO_CPU: u16 = u16::MAX;

/// The first frame of each side. Its layout is the same in every version.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Hello {
    /// [`MAGIC`].
    pub magic: [u8; 6],
    /// The client's highest version, or the one that the server chose.
    pub version: U16,
    /// 1 if the sender has a key.
    pub keyed: u8,
    /// The [`feature`] bits that the client asks for, or that the server grants. Then zeros.
    pub reserved: [u8; 7],
    /// The same for all connections to one run of a server. Zero from a client.
    pub identity: U64,
    /// Random.
    pub nonce: [u8; 16],
}

impl Hello {
    /// A greeting in the current version.
    pub fn new(keyed: bool, identity: u64, nonce: [u8; 16]) -> Self {
        let (version, keyed, identity) = (VERSION.into(), keyed.into(), identity.into());
        Self { magic: MAGIC, version, keyed, reserved: [0; 7], identity, nonce }
    }
}

/// The client's second frame, which its proof follows.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Attach {
    /// One of [`entry`].
    pub entry: u8,
    /// 1 if the client waits for each reply with nothing else to do.
    pub demand: u8,
    /// Zero.
    pub reserved: [u8; 6],
    /// A later connection with the same number ends this one.
    pub lane: U64,
    /// The client's [`crate::host::machine`].
    pub machine: U64,
    /// The session.
    pub token: [u8; 16],
    /// For [`entry::FORK`], the session whose slabs to retain.
    pub parent: [u8; 16],
}

/// The server's second frame, which its proof follows.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Welcome {
    /// One of [`status`].
    pub status: u8,
    /// Zero.
    pub reserved: [u8; 7],
}

/// A command. The pages of a write follow it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Request {
    /// One of [`verb`].
    pub verb: u8,
    /// The [`Blocks`] of a [`verb::READ_BLOCKS`], and otherwise zero.
    pub reserved: u8,
    /// The CPU that the client runs on, or [`NO_CPU`].
    pub cpu: U16,
    /// The first slot.
    pub index: U16,
    /// How many pages move.
    pub pages: U16,
    /// The slab. In a ping, the id of the process that owns the session, or zero.
    pub handle: U64,
}

/// Neighbouring blocks of one page: the first in the high four bits, and the last in the low four.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocks(pub u8);

impl Blocks {
    /// `None` unless the range is part of a page.
    pub(crate) fn new(blocks: std::ops::Range<u8>) -> Option<Self> {
        let is_part = !blocks.is_empty() && usize::from(blocks.end) * BLOCK_BYTES <= PAGE_BYTES;
        is_part.then(|| Self(blocks.start << 4 | (blocks.end - 1)))
    }

    /// Their bytes within the page.
    pub fn bytes(self) -> std::ops::Range<usize> {
        usize::from(self.0 >> 4) * BLOCK_BYTES..(usize::from(self.0 & 15) + 1) * BLOCK_BYTES
    }
}

impl Request {
    /// Checks the frame against the protocol's limits.
    pub fn validate(&self) -> Result<(), &'static str> {
        let (index, pages) = (u32::from(self.index.get()), u32::from(self.pages.get()));
        match self.verb {
            verb::READ | verb::WRITE if !(1..=MAX_RUN_PAGES).contains(&pages) => {
                Err("a transfer must move 1 to 256 pages")
            }
            verb::READ | verb::WRITE if index + pages > SLAB_SLOTS => {
                Err("a transfer runs past the end of its slab")
            }
            verb::READ | verb::WRITE => Ok(()),
            verb::READ_BLOCKS if pages == 1 && index < SLAB_SLOTS && self.answer_bytes() > 0 => {
                Ok(())
            }
            verb::READ_BLOCKS => Err("blocks must lie in one page of the slab"),
            verb::PING..=verb::CALL if pages == 0 => Ok(()),
            verb::PING..=verb::CALL => Err("only a transfer has pages"),
            _ => Err("unknown verb"),
        }
    }

    /// The length of what follows the request.
    pub fn payload_bytes(&self) -> usize {
        self.bytes_if(verb::WRITE)
    }

    /// The length of what follows the response, whatever its status.
    pub fn answer_bytes(&self) -> usize {
        match self.verb {
            verb::READ_BLOCKS => Blocks(self.reserved).bytes().len(),
            _ => self.bytes_if(verb::READ),
        }
    }

    fn bytes_if(&self, transfer: u8) -> usize {
        match self.verb {
            verb::CALL => CALL_BYTES,
            verb if verb == transfer => usize::from(self.pages.get()) * PAGE_BYTES,
            _ => 0,
        }
    }
}

/// The answer to a [`Request`]. Responses come in order, and the pages of a read follow its own.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Response {
    /// The request's.
    pub verb: u8,
    /// One of [`status`].
    pub status: u8,
    /// 1 if the server wants its slabs back.
    pub draining: u8,
    /// Zero.
    pub reserved: u8,
    /// How many more slabs this client could have.
    pub free_slabs: U32,
}

const _: () = {
    assert!(size_of::<Hello>() == 40 && size_of::<Attach>() == 56 && size_of::<Welcome>() == 8);
    assert!(size_of::<Request>() == 16 && size_of::<Response>() == 8);
};

/// Values of [`Attach::entry`].
pub mod entry {
    /// Make the session unless it exists.
    pub const CREATE: u8 = 1;
    /// Join the session.
    pub const RESUME: u8 = 2;
    /// Make the session from its parent unless it exists.
    pub const FORK: u8 = 3;
}

/// Values of [`Request::verb`].
pub mod verb {
    /// Answer.
    pub const PING: u8 = 1;
    /// Add a slab of zeros unless the handle has one.
    pub const ALLOCATE: u8 = 2;
    /// Let go of a slab.
    pub const RELEASE: u8 = 3;
    /// Send pages.
    pub const READ: u8 = 4;
    /// Store pages.
    pub const WRITE: u8 = 5;
    /// End the session.
    pub const GOODBYE: u8 = 6;
    /// A message for the transport that moves the pages in place of this connection.
    pub const CALL: u8 = 7;
    /// Send part of one page. Only for a server with [`super::feature::READ_BLOCKS`].
    pub const READ_BLOCKS: u8 = 8;
}

/// Bits of the first byte of [`Hello::reserved`].
pub mod feature {
    /// The server knows [`super::verb::READ_BLOCKS`].
    pub const READ_BLOCKS: u8 = 1;
}

/// Values of [`Welcome::status`] and [`Response::status`].
pub mod status {
    /// Done.
    pub const OK: u8 = 0;
    /// No room, or over the quota.
    pub const FULL: u8 = 1;
    /// No such slab or session.
    pub const MISSING: u8 = 2;
    /// The proof is wrong.
    pub const DENIED: u8 = 3;
    /// Too many connections or sessions.
    pub const BUSY: u8 = 4;
    /// The frame breaks the protocol, and the server hangs up.
    pub const MALFORMED: u8 = 5;
    /// The server has no use for a call.
    pub const UNSUPPORTED: u8 = 6;
}
