//! Slabs in Redis or Valkey.
//!
//! All keys of one transport share a hash tag, so a link talks to one node, and follows a redirect
//! by breaking. A cluster is several transports. Every key has a lease, and so none outlives a crash.

mod cluster;
mod keeper;
mod link;
mod pipe;
mod scripts;

use crate::host;
use crate::link::{Attach, Fault, Link, Token, Transport};
use crate::pool::Timing;
use crate::url::Login;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(crate) struct RedisTransport {
    login: Login,
    /// The first owner of our hash slot, and then the nodes that can name its successor.
    nodes: Vec<SocketAddr>,
    /// Where the next link should go. Only ever tried, so that nobody waits for it.
    lead: Mutex<Option<SocketAddr>>,
    links_opened: AtomicUsize,
    /// The start of every key: the layout's version, the hash tag and the program.
    prefix: String,
    lease: Duration,
}

impl RedisTransport {
    /// A transport for the node at `seed`, or for each primary of its cluster.
    pub fn discover(seed: SocketAddr, login: &Login, timing: Timing) -> impl Iterator<Item = Self> {
        cluster::shards(seed, login, timing.deadline).into_iter().map(move |shard| Self {
            login: login.clone(),
            lead: Mutex::new(shard.nodes.first().copied()),
            nodes: shard.nodes,
            links_opened: AtomicUsize::new(0),
            prefix: format!("farmem:1:{{{}}}:{:x}", shard.tag, u128::from_le_bytes(host::random())),
            lease: timing.patience() * 3 / 2,
        })
    }

    /// The primary's address, if this is a cluster's shard.
    pub fn primary(&self) -> Option<SocketAddr> {
        (self.nodes.len() > 1).then(|| self.nodes[0])
    }

    fn session_key(&self, token: Token) -> Vec<u8> {
        format!("{}:session:{:x}", self.prefix, u128::from_le_bytes(token)).into()
    }

    fn slab_key(&self, handle: u64) -> Vec<u8> {
        format!("{}:slab:{handle}", self.prefix).into()
    }

    /// Sends the next link to `address`. If that one gets nowhere, the one after asks around.
    fn point_to(&self, address: SocketAddr) {
        if let Ok(mut lead) = self.lead.try_lock() {
            *lead = Some(address);
        }
    }

    /// In a cluster, a dead node is a reason to wait for its successor.
    fn soften(&self, fault: Fault) -> Fault {
        match fault {
            Fault::Absent if self.nodes.len() > 1 => Fault::Broken("connection refused".into()),
            other => other,
        }
    }
}

impl Transport for RedisTransport {
    fn open(self: Arc<Self>, attach: &Attach) -> Result<Box<dyn Link>, Fault> {
        let serial = self.links_opened.fetch_add(1, Relaxed);
        let lead = self.lead.try_lock().ok().and_then(|mut lead| lead.take());
        let any = || self.nodes[usize::from_le_bytes(host::random()) % self.nodes.len()];
        let link = link::RedisLink::open(self.clone(), lead.unwrap_or_else(any), serial, attach);
        Ok(Box::new(link.map_err(|fault| self.soften(fault))?))
    }
}
