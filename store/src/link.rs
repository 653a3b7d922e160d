//! The seam between the pool and a transport.
//!
//! A [`Transport`] stands for one server, and a [`Link`] is one lane's connection to it. A link
//! moves bytes and nothing more. Deadlines, replicas, verification and encryption are the pool's,
//! and so is recovery: after a [`Fault`] it drops the link, opens another with the same [`Attach`]
//! and submits the unanswered commands again. Every command must therefore be safe to repeat.

use crate::{Error, LaneKind, PAGE_BYTES};
use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

/// The secret name of a session, which is one process's set of slabs on one server.
pub(crate) type Token = [u8; 16];

/// How a link gets into its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    /// Make the session, empty, unless it exists.
    Create,
    /// Join it, or fail with [`Fault::SessionLost`].
    Resume,
    /// Make it as a second holder of the slabs of this other session, unless it exists.
    Fork(Token),
}

/// What a link is opened for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attach {
    pub token: Token,
    pub entry: Entry,
    /// No write of an earlier link of this lane may land after one of the new link.
    pub lane: u64,
    pub kind: LaneKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    /// Do nothing, and answer.
    Ping,
    /// A ping that one lane of each process sends a few times a second, for leases.
    Renew,
    Allocate,
    Release,
    Read,
    Write,
    /// End the session, and let go of its slabs.
    Goodbye,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Command {
    /// Returned in the [`Reply`].
    pub id: u32,
    pub verb: Verb,
    /// The slab's name on this server. A program and its forks never use one twice.
    pub handle: u64,
    /// What the slab's `Allocate` answered.
    pub place: u64,
    /// The first slot.
    pub index: u32,
    pub pages: u32,
    pub buffer: *mut u8,
    /// In a read of one page, all that is wanted of it. A link may read the whole page regardless.
    pub blocks: Option<crate::wire::Blocks>,
}

// SAFETY: the buffer belongs to the lane until the command is answered, on whichever thread.
unsafe impl Send for Command {}

impl Command {
    /// A command that moves no pages.
    pub fn plain(verb: Verb, handle: u64) -> Self {
        let buffer = std::ptr::null_mut();
        Self { id: 0, verb, handle, place: 0, index: 0, pages: 0, buffer, blocks: None }
    }

    pub fn bytes(&self) -> usize {
        self.pages as usize * PAGE_BYTES
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Done,
    /// The slab exists, and its commands will carry this `place`.
    Allocated(u64),
    /// There is no room for the slab, or on a disk for the write.
    Full,
    /// The session has no slab with that handle.
    Missing,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reply {
    pub id: u32,
    pub status: Status,
}

/// What a server last said about itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Vitals {
    pub free_slabs: u32,
    pub draining: bool,
    /// Equal for two addresses of one server. Zero if unknown.
    pub identity: u64,
}

/// Why a link is of no more use.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// Trouble that may pass.
    Broken(String),
    /// The machine answers, but no server runs there.
    Absent,
    /// The server will not have us. The cause continues a sentence that starts with its name.
    Refused(Error),
    /// The server no longer knows the session.
    SessionLost,
}

impl Fault {
    pub fn refused(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Refused(Error::new(crate::ErrorKind::Protocol, cause, fix))
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionRefused => Self::Absent,
            _ if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                Self::Broken(format!("{error}; this process needs a higher `ulimit -n`"))
            }
            _ => Self::Broken(error.to_string()),
        }
    }
}

/// The way to one server. It holds no descriptor.
pub(crate) trait Transport: Send + Sync {
    /// Starts to open a link, in the calling thread's descriptor table, without waiting.
    fn open(self: Arc<Self>, attach: &Attach) -> Result<Box<dyn Link>, Fault>;

    /// See [`crate::Store::shares_cpus`].
    fn shares_cpus(&self) -> bool {
        false
    }

    /// Whether it keeps pages on a local disk. Such a server gets only what the others have no room for.
    fn is_disk(&self) -> bool {
        false
    }

    /// The transport of a child about to be forked, if this one has state that it cannot share.
    fn for_child(&self) -> Option<Arc<dyn Transport>> {
        None
    }

    /// Lets another process use the same sessions through a copy of this transport, if it can.
    fn share(&self) -> bool {
        self.for_child().is_none()
    }

    /// Whether a server that refuses connections may come back with its pages.
    fn keeps_pages_over_restarts(&self) -> bool {
        false
    }

    /// Why the server takes no new slab, if that is not for lack of room.
    fn write_refusal(&self) -> Option<Error> {
        None
    }
}

/// Dropping a link ends its use of every buffer, and says nothing to the server: a forked child
/// may still use the same connection.
pub(crate) trait Link: Send {
    /// Queues a command, even while the link is still opening.
    ///
    /// # Safety
    /// The buffer must stay valid until the reply, or until the link is dropped.
    unsafe fn submit(&mut self, command: Command);

    /// Sends what is queued and appends replies, in any order, without waiting. Returns whether
    /// part of a reply arrived. Called only while commands are unanswered.
    fn poll(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault>;

    /// Appends what to sleep on, and returns whether `poll` has work already.
    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool;

    /// Valid from the first reply.
    fn vitals(&self) -> Vitals;
}
