//! Carries out a connection's requests, in order.
//!
//! Pages go straight between the socket and the slabs. Responses gather until the thread would
//! sleep, and then leave in one system call. Slabs are shared with other threads, so they are
//! touched only through raw pointers, and held for as long as one is in use.

use crate::extension::Extension;
use crate::peer::{End, Peer, part, send_all};
use crate::placement::Placement;
use crate::server::Server;
use crate::sessions::Session;
use crate::slab::Slab;
use farmem_store::wire::{Blocks, CALL_BYTES, Request, Response, status, verb};
use farmem_store::{MAX_RUN_PAGES, PAGE_BYTES};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use zerocopy::{FromBytes, IntoBytes};

/// Holds hundreds of requests, or the write of one page with the header after it.
const INBOX_BYTES: usize = 2 * PAGE_BYTES;
const BATCH_RESPONSES: usize = 64;
/// Lets the client start on the first pages while later ones are being sent.
const BATCH_BYTES: usize = 128 << 10;

/// What a failed read carries. Never written, and so never resident.
static mut ZEROS: [u8; MAX_RUN_PAGES as usize * PAGE_BYTES] =
    [0; MAX_RUN_PAGES as usize * PAGE_BYTES];

enum Payload {
    None,
    Pages { slab: Arc<Slab>, offset: usize, bytes: usize },
    Zeros(usize),
    Answer(Box<[u8; CALL_BYTES]>),
}

pub struct Commands<'a> {
    server: &'a Server,
    session: &'a Arc<Session>,
    peer: &'a dyn Peer,
    placement: Placement,
    extension: Option<Box<dyn Extension>>,
    inbox: Box<[u8; INBOX_BYTES]>,
    unread: std::ops::Range<usize>,
    outbox: Vec<(Response, Payload)>,
    outbox_bytes: usize,
    parts: Vec<libc::iovec>,
}

impl<'a> Commands<'a> {
    pub fn new(
        server: &'a Server,
        session: &'a Arc<Session>,
        peer: &'a dyn Peer,
        placement: Placement,
    ) -> Self {
        Self {
            server,
            session,
            peer,
            placement,
            extension: server.extension.get().map(|open| open(session)),
            inbox: Box::new([0; INBOX_BYTES]),
            unread: 0..0,
            outbox: Vec::new(),
            outbox_bytes: 0,
            parts: Vec::new(),
        }
    }

    pub fn run(mut self) -> Result<(), End> {
        loop {
            let request = self.next_request()?;
            if let Err(reason) = request.validate() {
                self.respond(&request, status::MALFORMED, Payload::None)?;
                self.flush()?;
                return Err(End::Refused(reason));
            }
            self.placement.observe(&request);
            let (status, payload) = self.carry_out(&request)?;
            self.respond(&request, status, payload)?;
        }
    }

    fn carry_out(&mut self, request: &Request) -> io::Result<(u8, Payload)> {
        let (session, handle) = (self.session, request.handle.get());
        let find = || session.slabs.lock().get(&handle).cloned();
        let offset = usize::from(request.index.get()) * PAGE_BYTES;
        let pages = u64::from(request.pages.get());
        // Reads that have yet to leave must not see a write, nor keep a released slab's room taken.
        if !matches!(request.verb, verb::READ | verb::READ_BLOCKS) && self.outbox_bytes > 0 {
            self.flush()?;
        }
        match request.verb {
            verb::READ | verb::READ_BLOCKS => {
                let bytes = request.answer_bytes();
                let skipped = Blocks(request.reserved).bytes().start;
                let offset = if request.verb == verb::READ { offset } else { offset + skipped };
                let Some(slab) = find() else {
                    return Ok((status::MISSING, Payload::Zeros(bytes)));
                };
                self.server.counters.pages_read.fetch_add(pages, Relaxed);
                return Ok((status::OK, Payload::Pages { slab, offset, bytes }));
            }
            verb::WRITE => {
                let Some(slab) = find() else {
                    (0..pages).try_for_each(|_| self.take(&mut [0; PAGE_BYTES]))?;
                    return Ok((status::MISSING, Payload::None));
                };
                // SAFETY: `validate` keeps the run within the slab, which we hold.
                unsafe {
                    self.take_into(slab.memory.as_ptr().add(offset), request.payload_bytes())
                }?;
                self.server.counters.pages_written.fetch_add(pages, Relaxed);
            }
            verb::ALLOCATE if find().is_none() => {
                let Some(slab) = self.server.new_slab(session) else {
                    return Ok((status::FULL, Payload::None));
                };
                session.slabs.lock().entry(handle).or_insert(Arc::new(slab));
            }
            verb::RELEASE => {
                // Unmapped outside the lock.
                let _slab = session.slabs.lock().remove(&handle);
                #[cfg(feature = "rdma")]
                session.keys.revoke(handle);
            }
            verb::GOODBYE => {
                session.said_goodbye.store(true, Relaxed);
                let _slabs = std::mem::take(&mut *session.slabs.lock());
                #[cfg(feature = "rdma")]
                session.keys.revoke_all();
            }
            // A process that shares the session pings too, and does not own it.
            verb::PING => _ = session.owner.compare_exchange(0, handle, Relaxed, Relaxed),
            verb::CALL => {
                let mut message = Box::new([0; CALL_BYTES]);
                self.take(&mut *message)?;
                let status =
                    self.extension.as_mut().map_or(status::UNSUPPORTED, |it| it.call(&mut message));
                return Ok((status, Payload::Answer(message)));
            }
            _ => {}
        }
        Ok((status::OK, Payload::None))
    }

    fn respond(&mut self, request: &Request, status: u8, payload: Payload) -> io::Result<()> {
        let free_slabs = self.server.capacity.left().min(self.session.quota.left());
        let response = Response {
            verb: request.verb,
            status,
            draining: self.server.is_draining().into(),
            reserved: 0,
            free_slabs: u32::try_from(free_slabs).unwrap_or(u32::MAX).into(),
        };
        self.outbox.push((response, payload));
        self.outbox_bytes += request.answer_bytes();
        // After a long write the client may be waiting for its buffer, and more is surely on its way.
        let is_full = self.outbox_bytes + request.payload_bytes() >= BATCH_BYTES;
        if is_full || self.outbox.len() >= BATCH_RESPONSES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.parts.clear();
        for (response, payload) in &self.outbox {
            self.parts.push(part(response.as_bytes().as_ptr(), size_of::<Response>()));
            self.parts.extend(match *payload {
                Payload::None => None,
                Payload::Pages { ref slab, offset, bytes } => {
                    Some(part(slab.memory.as_ptr().wrapping_add(offset), bytes))
                }
                Payload::Zeros(bytes) => Some(part((&raw const ZEROS).cast(), bytes)),
                Payload::Answer(ref answer) => Some(part(answer.as_ptr(), CALL_BYTES)),
            });
        }
        // SAFETY: the outbox holds all that the parts point to, and `validate` bounds their lengths.
        unsafe { send_all(self.peer, &mut self.parts) }?;
        self.outbox.clear();
        self.outbox_bytes = 0;
        Ok(())
    }

    fn next_request(&mut self) -> io::Result<Request> {
        loop {
            if let Ok((request, _)) = Request::read_from_prefix(&self.inbox[self.unread.clone()]) {
                self.unread.start += size_of::<Request>();
                return Ok(request);
            }
            self.flush()?;
            self.inbox.copy_within(self.unread.clone(), 0);
            let kept = self.unread.len();
            let room = part(self.inbox[kept..].as_mut_ptr(), INBOX_BYTES - kept);
            // SAFETY: the part is the rest of our inbox.
            self.unread = 0..kept + unsafe { self.receive(&[room]) }?;
        }
    }

    fn take(&mut self, room: &mut [u8]) -> io::Result<()> {
        // SAFETY: the room is a mutable slice.
        unsafe { self.take_into(room.as_mut_ptr(), room.len()) }
    }

    /// Moves the next `bytes` of the stream to `start`, which must be valid for them.
    unsafe fn take_into(&mut self, start: *mut u8, bytes: usize) -> io::Result<()> {
        let mut done = bytes.min(self.unread.len());
        // SAFETY: the inbox has `done` unread bytes, and the caller vouches for the room.
        unsafe { start.copy_from_nonoverlapping(self.inbox[self.unread.clone()].as_ptr(), done) };
        self.unread.start += done;
        while done < bytes {
            let rest = part(start.wrapping_add(done), bytes - done);
            let inbox = part(self.inbox.as_mut_ptr(), INBOX_BYTES);
            // SAFETY: the parts are the caller's room and our inbox, which is empty.
            done += unsafe { self.receive(&[rest, inbox]) }?;
            self.unread = 0..done.saturating_sub(bytes);
        }
        Ok(())
    }

    unsafe fn receive(&mut self, parts: &[libc::iovec]) -> io::Result<usize> {
        let sleep_at = self.placement.begin_wait();
        loop {
            let may_sleep = sleep_at.is_none_or(|at| Instant::now() >= at);
            if may_sleep {
                self.placement.note_sleep();
            }
            // SAFETY: the caller vouches for the parts.
            match unsafe { self.peer.receive(parts, may_sleep) } {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && !may_sleep => {
                    std::hint::spin_loop()
                }
                received => return received,
            }
        }
    }
}
