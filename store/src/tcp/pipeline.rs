//! Requests on their way out, and the responses that they are owed.
//!
//! A request fixes the length of its response, and responses keep their order. So the whole
//! incoming stream is laid out in advance, and one system call fills many buffers with no copy.
//! No peer can make a byte land anywhere else.

use super::malformed;
use crate::link::{Command, Fault, Reply, Status, Vitals};
use crate::socket::{Stream, part};
use crate::wire::{NO_CPU, Request, Response, feature, status, verb};
use std::collections::VecDeque;
use zerocopy::FromZeros;

/// The most frames that one system call moves.
const BATCH_FRAMES: usize = 64;

struct Exchange {
    id: u32,
    request: Request,
    response: Response,
    buffer: *mut u8,
}

// SAFETY: the buffer belongs to the link, on whichever thread.
unsafe impl Send for Exchange {}

/// The pieces of one vectored transfer.
#[derive(Default)]
struct Parts(Vec<libc::iovec>);

// SAFETY: the pointers are used only within the call that pushed them.
unsafe impl Send for Parts {}

impl Parts {
    /// Lays out `frames`, less the `done` bytes at their start, and returns the length.
    fn lay_out(
        &mut self,
        frames: impl Iterator<Item = [libc::iovec; 2]>,
        mut done: usize,
    ) -> usize {
        self.0.clear();
        for piece in frames.take(BATCH_FRAMES).flatten() {
            let skipped = done.min(piece.iov_len);
            done -= skipped;
            if skipped < piece.iov_len {
                let start = piece.iov_base.cast::<u8>().wrapping_add(skipped);
                self.0.push(part(start, piece.iov_len - skipped));
            }
        }
        self.0.iter().map(|piece| piece.iov_len).sum()
    }
}

#[derive(Default)]
pub(super) struct Pipeline {
    exchanges: VecDeque<Exchange>,
    /// How many exchanges are wholly sent, and how much of the next.
    sent: usize,
    sent_bytes: usize,
    /// How much of the first exchange's response has arrived.
    received_bytes: usize,
    parts: Parts,
    pub vitals: Vitals,
    /// The server's [`feature`] bits.
    pub features: u8,
}

impl Pipeline {
    /// # Safety
    /// The command's buffer must stay valid until its reply, or until the pipeline is dropped.
    pub unsafe fn push(&mut self, verb: u8, command: &Command) {
        let narrow = |number: u32| u16::try_from(number).unwrap_or(u16::MAX).into();
        // SAFETY: the call has no arguments.
        let cpu = u16::try_from(unsafe { libc::sched_getcpu() }).unwrap_or(NO_CPU).into();
        let (index, pages) = (narrow(command.index), narrow(command.pages));
        let blocks = command.blocks.filter(|_| self.features & feature::READ_BLOCKS != 0);
        let (verb, reserved, offset) =
            blocks.map_or((verb, 0, 0), |it| (verb::READ_BLOCKS, it.0, it.bytes().start));
        self.exchanges.push_back(Exchange {
            id: command.id,
            request: Request { verb, reserved, cpu, index, pages, handle: command.handle.into() },
            response: Response::new_zeroed(),
            buffer: command.buffer.wrapping_add(offset),
        });
    }

    pub fn is_sending(&self) -> bool {
        self.sent < self.exchanges.len()
    }

    pub fn send(&mut self, stream: &impl Stream) -> Result<(), Fault> {
        while self.is_sending() {
            let frames = self.exchanges.range_mut(self.sent..).map(|it| {
                let header = part((&raw mut it.request).cast(), size_of::<Request>());
                [header, part(it.buffer, it.request.payload_bytes())]
            });
            let offered = self.parts.lay_out(frames, self.sent_bytes);
            // SAFETY: the parts are our own headers and the buffers lent to `push`.
            let taken = unsafe { stream.send(&self.parts.0) }?;
            self.sent_bytes += taken;
            while let Some(next) = self.exchanges.get(self.sent)
                && let Some(rest) =
                    self.sent_bytes.checked_sub(size_of::<Request>() + next.request.payload_bytes())
            {
                (self.sent, self.sent_bytes) = (self.sent + 1, rest);
            }
            if taken < offered {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether anything arrived.
    pub fn receive(&mut self, stream: &impl Stream, out: &mut Vec<Reply>) -> Result<bool, Fault> {
        let mut heard = false;
        while self.sent > 0 {
            let frames = self.exchanges.range_mut(..self.sent).map(|it| {
                let header = part((&raw mut it.response).cast(), size_of::<Response>());
                [header, part(it.buffer, it.request.answer_bytes())]
            });
            let room = self.parts.lay_out(frames, self.received_bytes);
            // SAFETY: the parts are our own headers and the buffers lent to `push`.
            let arrived = unsafe { stream.receive(&self.parts.0) }?;
            heard |= arrived > 0;
            self.received_bytes += arrived;
            self.collect(out)?;
            if arrived < room {
                break;
            }
        }
        Ok(heard)
    }

    fn collect(&mut self, replies: &mut Vec<Reply>) -> Result<(), Fault> {
        while let Some(Exchange { id, request, response, .. }) = self.exchanges.front()
            && let Some(after_header) = self.received_bytes.checked_sub(size_of::<Response>())
        {
            let status = match response.status {
                _ if response.verb != request.verb => return Err(malformed()),
                status::OK if request.verb == verb::ALLOCATE => Status::Allocated(0),
                status::OK => Status::Done,
                status::FULL => Status::Full,
                status::MISSING | status::UNSUPPORTED => Status::Missing,
                _ => return Err(malformed()),
            };
            let Some(rest) = after_header.checked_sub(request.answer_bytes()) else { break };
            self.vitals.free_slabs = response.free_slabs.get();
            self.vitals.draining = response.draining != 0;
            replies.push(Reply { id: *id, status });
            self.exchanges.pop_front();
            (self.sent, self.received_bytes) = (self.sent - 1, rest);
        }
        Ok(())
    }
}
