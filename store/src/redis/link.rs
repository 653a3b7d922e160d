//! One lane's connection: first the search for the node that has our keys, and then a conversation
//! with it. Whatever ends it tells the route where the next link should go.

use super::conversation::Conversation;
use super::dial::Dial;
use super::pipe::Pipe;
use super::transport::RedisTransport;
use crate::link::{Attach, Command, Fault, Link, Reply, Vitals};
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::sync::Arc;

/// Writes are copied for sending, and only this far ahead.
const MAX_UNSENT_BYTES: usize = 256 << 10;

pub(super) struct RedisLink {
    transport: Arc<RedisTransport>,
    attach: Attach,
    dial: Dial,
    open: Option<(Pipe, Conversation)>,
    unsent: VecDeque<Command>,
    has_failed: bool,
}

impl RedisLink {
    pub fn new(transport: Arc<RedisTransport>, attach: Attach) -> Self {
        let (dial, unsent) = (Dial::new(&transport.route), VecDeque::new());
        Self { transport, attach, dial, open: None, unsent, has_failed: false }
    }

    fn exchange(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        let Self { transport, open, unsent, .. } = self;
        if open.is_none() {
            let Some((place, node)) = transport.find(&mut self.dial)? else { return Ok(false) };
            let pipe = transport.access.open(&node).map_err(|it| transport.soften(it, &place))?;
            *open = Some((pipe, Conversation::new(transport.clone(), place, node, &self.attach)));
        }
        let Some((pipe, conversation)) = open else { return Ok(false) };
        conversation.begin_batch(pipe)?;
        while has_room(pipe, conversation)
            && let Some(command) = unsent.pop_front()
        {
            // SAFETY: the caller of `submit` lends the buffer for as long as the link lasts.
            unsafe { conversation.send(command, pipe, replies) };
        }
        conversation.end_batch(pipe);
        let was_attached = conversation.is_attached();
        let heard = pipe.poll(|value| conversation.hear(value, replies));
        heard
            .map(|heard| heard && was_attached)
            .map_err(|it| transport.soften(it, &conversation.place))
    }
}

fn has_room(pipe: &Pipe, conversation: &Conversation) -> bool {
    conversation.is_attached() && pipe.unsent_bytes() < MAX_UNSENT_BYTES
}

impl Link for RedisLink {
    unsafe fn submit(&mut self, command: Command) {
        self.unsent.push_back(command);
    }

    fn poll(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        self.exchange(replies).inspect_err(|_| self.has_failed = true)
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        let Some((pipe, conversation)) = &self.open else {
            watch.extend(self.dial.watch());
            return false;
        };
        watch.push(pipe.watch());
        !self.unsent.is_empty() && has_room(pipe, conversation)
    }

    fn vitals(&self) -> Vitals {
        self.open.as_ref().map(|(_, conversation)| conversation.vitals()).unwrap_or_default()
    }
}

impl Drop for RedisLink {
    /// The pool drops a link that is silent without telling it so.
    fn drop(&mut self) {
        let conversation = self.open.as_ref().map(|(_, conversation)| conversation);
        let is_in_doubt =
            |it: &Conversation| !it.has_moved_on && (self.has_failed || it.is_waiting());
        if conversation.is_none_or(is_in_doubt) {
            self.transport.route.doubt();
        }
    }
}
