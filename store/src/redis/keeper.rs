//! Keeps a session's keys from expiring for as long as its process exists, even while stopped.
//!
//! A keeper is a connection on which renewals are queued behind ever longer blocking pops. Redis
//! works through the queue with no help from us, and discards it when the connection closes. A
//! running process replaces its keeper before the first pop ends, and so its leases stay short.

#![forbid(unsafe_code)]

use super::errors;
use super::pipe::{Node, Pipe};
use super::scripts;
use super::transport::RedisTransport;
use crate::link::Fault;
use crate::resp::reply::Value;
use std::time::{Duration, Instant};

/// The longest pop, and about half the longest stop that a process survives.
const LONGEST_WAIT: Duration = Duration::from_secs(180 * 24 * 3600);

#[derive(Default)]
pub(super) struct Keeper {
    /// The connection whose first renewal has been confirmed, and when it was opened.
    current: Option<(Pipe, Instant)>,
    next: Option<(Pipe, Instant)>,
}

impl Keeper {
    /// Whether renewals are queued. They are not while Redis takes no more clients.
    pub fn is_keeping(&self) -> bool {
        self.current.is_some()
    }

    /// Called a few times a second. What fails here is tried again at the next call.
    pub fn tend(&mut self, transport: &RedisTransport, node: &Node, session: &[u8]) {
        let is_fresh = |(_, opened): &(Pipe, Instant)| opened.elapsed() < transport.lease() / 6;
        self.current.take_if(|(pipe, _)| hear(pipe, transport).is_err());
        self.next.take_if(|next| !is_fresh(next));
        if self.next.is_none() && !self.current.as_ref().is_some_and(is_fresh) {
            self.next = open(transport, node, session).ok().map(|pipe| (pipe, Instant::now()));
        }
        match self.next.as_mut().map(|(pipe, _)| hear(pipe, transport)) {
            Some(Ok(true)) => self.current = self.next.take(),
            Some(Err(_)) => self.next = None,
            _ => {}
        }
    }
}

/// Returns whether a reply came.
fn hear(pipe: &mut Pipe, transport: &RedisTransport) -> Result<bool, Fault> {
    let mut answered = false;
    let heard = pipe.poll(|value| {
        answered = true;
        if let Value::Error(text) = value { Err(errors::fault(text)) } else { Ok(()) }
    });
    match &heard {
        Err(Fault::Refused(refusal)) if refusal.fix == errors::ACL_FIX => {
            transport.warn_of_stops(refusal);
        }
        _ => {}
    }
    heard.map(|_| answered)
}

fn open(transport: &RedisTransport, node: &Node, session: &[u8]) -> Result<Pipe, Fault> {
    let (mut pipe, lease) = (transport.access.open(node)?, transport.lease());
    let never = [session, b":never"].concat();
    let (mut wait, mut turn) = (lease / 3, "first");
    while wait < LONGEST_WAIT {
        // If a pop fails at once, the long renewal behind it must not take effect.
        let [longer, least] =
            [wait + lease * 2 / 3, wait * 9 / 10].map(|it| it.as_millis().to_string());
        let arguments = [&transport.lease_ms, &longer, &least, turn].map(str::as_bytes);
        pipe.push(&[&[b"EVAL", scripts::RENEW, b"1", session][..], &arguments].concat());
        pipe.push(&[b"BLPOP", &never, format!("{:.3}", wait.as_secs_f64()).as_bytes()]);
        (wait, turn) = (wait * 2, "later");
    }
    Ok(pipe)
}
