//! Finds the node for a new connection, one step at a time and without waiting.
//!
//! Sentinels are asked in turn, from the one that answered last. If none does, the primary is taken
//! to be where it was.

#![forbid(unsafe_code)]

use super::errors::{self, malformed};
use super::pipe::{Node, Pipe, silent};
use super::route::{Place, Route};
use super::seed::Access;
use crate::link::Fault;
use crate::resp::reply::Value;
use crate::url::redis::{Login, Sentinels};
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub(super) struct Dial {
    place: Option<Place>,
    /// The Sentinel that is being asked, and how many have failed.
    sentinel: usize,
    failed: usize,
    question: Option<(Pipe, Node)>,
    asked_at: Instant,
    /// Whether this Sentinel has asked for a password, and the URL has only the primary's.
    borrows_login: bool,
    /// Why the most telling one failed.
    fault: Option<Fault>,
}

impl Dial {
    pub fn new(route: &Route) -> Self {
        Self {
            place: route.next(),
            sentinel: route.sentinel.load(Relaxed),
            failed: 0,
            question: None,
            asked_at: Instant::now(),
            borrows_login: false,
            fault: None,
        }
    }

    /// The node, once it is known. Each Sentinel has `limit` to answer, and more after failures.
    pub fn advance(
        &mut self,
        access: &Access,
        route: &Route,
        limit: Duration,
    ) -> Result<Option<(Place, Node)>, Fault> {
        while let (None, Some(sentinels)) = (&self.place, &access.url.sentinels) {
            let limit = limit * (1 + u32::try_from(route.failures().min(3)).unwrap_or(0));
            match self.ask(access, sentinels, route) {
                Ok(None) if self.asked_at.elapsed() < limit => return Ok(None),
                Ok(None) => self.pass_on(silent(), sentinels, route)?,
                Ok(found) => self.place = found,
                Err(fault) => self.pass_on(fault, sentinels, route)?,
            }
        }
        self.question = None;
        let place = self.place.as_ref().ok_or_else(silent)?;
        Ok(place.locate(route.failures())?.map(|node| (place.clone(), node)))
    }

    pub fn watch(&self) -> Option<(RawFd, i16)> {
        self.question.as_ref().map(|(pipe, _)| pipe.watch())
    }

    fn ask(
        &mut self,
        access: &Access,
        sentinels: &Sentinels,
        route: &Route,
    ) -> Result<Option<Place>, Fault> {
        let Sentinels { hosts, service, login } = sentinels;
        if self.question.is_none() {
            let place = Place::named(hosts[self.sentinel % hosts.len()].clone());
            let Some(node) = place.locate(route.failures())? else { return Ok(None) };
            let borrowed = Login { database: 0, ..access.url.login.clone() };
            let login = if self.borrows_login { &borrowed } else { login };
            let mut pipe = Pipe::open(&node, login, access.tls.as_ref())?;
            pipe.push(&[b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", service.as_bytes()]);
            self.question = Some((pipe, node));
        }
        let Some((pipe, node)) = &mut self.question else { return Ok(None) };
        let (mut found, mut wants_login) = (None, false);
        let polled = pipe.poll(|value| {
            wants_login = matches!(value, Value::Error(text) if errors::has_code(text, "NOAUTH"));
            read_primary(&value, service, node).map(|place| found = Some(place))
        });
        if wants_login
            && !self.borrows_login
            && login.password.is_none()
            && access.url.login.password.is_some()
        {
            (self.question, self.borrows_login) = (None, true);
            return self.ask(access, sentinels, route);
        }
        polled.map_err(|fault| match fault {
            Fault::Refused(mut error) if error.fix.contains(":PASSWORD@") => {
                error.fix =
                    "add ?sentinel_password=PASSWORD to the URL, and sentinel_username if any"
                        .into();
                Fault::Refused(error)
            }
            other => other,
        })?;
        Ok(found)
    }

    /// Goes on to the next Sentinel, or after the last to where the primary was.
    fn pass_on(&mut self, fault: Fault, sentinels: &Sentinels, route: &Route) -> Result<(), Fault> {
        let fault = self.fault.take().filter(|it| matches!(it, Fault::Refused(_))).unwrap_or(fault);
        (self.sentinel, self.failed) = (self.sentinel + 1, self.failed + 1);
        (self.question, self.asked_at, self.borrows_login) = (None, Instant::now(), false);
        route.sentinel.store(self.sentinel % sentinels.hosts.len(), Relaxed);
        if self.failed < sentinels.hosts.len() {
            self.fault = Some(fault);
        } else {
            self.place = Some(route.lead().ok_or(fault)?);
        }
        Ok(())
    }
}

fn read_primary(reply: &Value<'_>, service: &str, speaker: &Node) -> Result<Place, Fault> {
    match (reply, reply.items()) {
        (Value::Error(text), _) => Err(errors::fault(text)),
        (Value::Nil, _) => Err(Fault::refused(
            format!("watches no primary named {service:?}"),
            "put a name that `SENTINEL MASTERS` lists after the Sentinels' addresses",
        )),
        (_, [Value::Text(name), Value::Text(port)]) => {
            let port = str::from_utf8(port).ok().and_then(|port| port.parse().ok());
            port.and_then(|port| Place::announced(name, port, speaker)).ok_or_else(malformed)
        }
        _ => Err(malformed()),
    }
}
