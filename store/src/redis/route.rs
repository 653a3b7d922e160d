//! Which node has our keys, as it changes by redirects, failovers and new addresses.
//!
//! Links go where the last one got in. After one has failed, the next asks around. Names stay names
//! until a link needs them, and [`names::look_up`] never waits or takes a lock of libc's.

#![forbid(unsafe_code)]

use super::pipe::Node;
use crate::link::Fault;
use crate::socket::is_loopback;
use crate::url::Host;
use crate::{host, names};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::task::Poll;

/// Failures in a row after which a name's other addresses get a turn.
const FAILURES_BEFORE_OTHER_ADDRESSES: usize = 3;

/// Where a node is said to be.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Place {
    pub host: Host,
    /// The last address that it was known to have.
    pub address: Option<SocketAddr>,
    /// Whether the name stands for several servers, of which this is the one at `address`.
    pub is_pinned: bool,
}

impl Place {
    pub fn named(host: Host) -> Self {
        Self { host, address: None, is_pinned: false }
    }

    /// As a node announces another. An empty name means its own machine, and so does loopback.
    pub fn announced(name: &[u8], port: i64, speaker: &Node) -> Option<Self> {
        let (name, port) = (str::from_utf8(name).ok()?, u16::try_from(port).ok()?);
        let name = name.trim_matches(['[', ']']);
        let is_local = name == "localhost" || name.parse().is_ok_and(|it: IpAddr| it.is_loopback());
        Some(match name {
            _ if name.is_empty() || is_local && !is_loopback(&speaker.address) => Self {
                host: Host { name: speaker.name.clone(), port },
                address: Some(SocketAddr::new(speaker.address.ip(), port)),
                is_pinned: true,
            },
            name => Self::named(Host { name: name.into(), port }),
        })
    }

    /// Where a `MOVED` or `REPLICA` reply points.
    pub fn of_redirect(reply: &[u8], speaker: &Node) -> Option<Self> {
        let text = str::from_utf8(reply).ok()?;
        let rest = text.strip_prefix("MOVED ").or_else(|| text.strip_prefix("REPLICA "))?;
        let (name, port) = rest.split(' ').nth(1)?.rsplit_once(':')?;
        Self::announced(name.as_bytes(), port.parse().ok()?, speaker)
    }

    /// `None` while its name is being looked up. `failures` links in a row have got nowhere.
    pub fn locate(&self, failures: usize) -> Result<Option<Node>, Fault> {
        let address = match self.address {
            Some(known) if self.is_pinned || failures == 0 => known,
            known => match (names::look_up(&self.host.name, self.host.port), known) {
                (Poll::Ready(all), _)
                    if failures >= FAILURES_BEFORE_OTHER_ADDRESSES && all.len() > 1 =>
                {
                    all[usize::from_le_bytes(host::random()) % all.len()]
                }
                (Poll::Ready(all), Some(known)) if all.contains(&known) => known,
                (Poll::Ready(all), _) if !all.is_empty() => all[0],
                (_, Some(known)) => known,
                (Poll::Pending, None) => return Ok(None),
                (Poll::Ready(_), None) => {
                    return Err(Fault::Broken(format!("{} has no address", self.host)));
                }
            },
        };
        Ok(Some(Node { name: self.host.name.clone(), address }))
    }
}

pub(super) struct Route {
    /// The nodes that have our keys or can say who has. With Sentinels there are none.
    nodes: Arc<[Place]>,
    /// Where the last link got in, or was sent. Only ever tried, so that nobody waits for it.
    lead: Mutex<Option<Place>>,
    /// Whether the lead has failed since it was set.
    is_doubted: AtomicBool,
    /// The links that have failed since one got in.
    failures: AtomicUsize,
    /// The Sentinel that answered last.
    pub sentinel: AtomicUsize,
}

impl Route {
    /// The first node has our keys now.
    pub fn new(nodes: Vec<Place>) -> Self {
        let (lead, (is_doubted, failures, sentinel)) = (nodes.first().cloned(), Default::default());
        Self { nodes: nodes.into(), lead: Mutex::new(lead), is_doubted, failures, sentinel }
    }

    pub fn for_child(&self) -> Self {
        Self {
            nodes: self.nodes.clone(),
            lead: Mutex::new(self.lead()),
            is_doubted: self.is_doubted.load(Relaxed).into(),
            failures: self.failures().into(),
            sentinel: self.sentinel.load(Relaxed).into(),
        }
    }

    pub fn nodes(&self) -> &[Place] {
        &self.nodes
    }

    pub fn lead(&self) -> Option<Place> {
        self.lead.try_lock().ok()?.clone()
    }

    pub fn failures(&self) -> usize {
        self.failures.load(Relaxed)
    }

    /// Where the next link should go, or `None` if that is for the Sentinels to say.
    pub fn next(&self) -> Option<Place> {
        let lead = self.lead();
        if lead.is_some() && !self.is_doubted.load(Relaxed) {
            return lead;
        }
        let is_new = |lead: &Place| self.nodes.iter().all(|node| node.host != lead.host);
        let lead = lead.filter(|lead| !self.nodes.is_empty() && is_new(lead));
        let choices = self.nodes.len() + usize::from(lead.is_some());
        let choice = usize::from_le_bytes(host::random()).checked_rem(choices)?;
        self.nodes.get(choice).cloned().or(lead)
    }

    /// Sends the next link to `place`.
    pub fn point_to(&self, place: Place) {
        if let Ok(mut lead) = self.lead.try_lock() {
            *lead = Some(place);
            self.is_doubted.store(false, Relaxed);
        }
    }

    pub fn confirm(&self, place: &Place, node: &Node) {
        self.point_to(Place { address: Some(node.address), ..place.clone() });
        self.failures.store(0, Relaxed);
    }

    pub fn doubt(&self) {
        self.is_doubted.store(true, Relaxed);
        self.failures.fetch_add(1, Relaxed);
    }
}
