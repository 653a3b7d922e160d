//! From a URL to the transports behind it.

#![forbid(unsafe_code)]

use super::pipe::{Node, Pipe};
use super::route::{Place, Route};
use super::transport::RedisTransport;
use super::{cluster, tls};
use crate::link::Fault;
use crate::pool::{Endpoint, Timing};
use crate::url::Address;
use crate::url::Host;
use crate::url::redis::RedisUrl;
use crate::{Result, host};
use rustls::ClientConfig;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use twox_hash::XxHash3_64;

struct Environment {
    /// See [`run_of`].
    run: u64,
    system_authorities: Option<PathBuf>,
}

static ENVIRONMENT: OnceLock<Environment> = OnceLock::new();

/// Must first be called before the program runs, which may change its environment at any time.
pub(crate) fn read_environment() {
    environment();
}

fn environment() -> &'static Environment {
    ENVIRONMENT.get_or_init(|| {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let leader = variable("FARMEM_SESSION").and_then(|it| it.to_str()?.parse().ok());
        let run = leader.map_or_else(|| u64::from_le_bytes(host::random()), run_of);
        Environment { run, system_authorities: variable("SSL_CERT_FILE").map(Into::into) }
    })
}

/// The name in Redis of all processes that descend from the `farmem run` with this process id.
pub(super) fn run_of(leader: u32) -> u64 {
    XxHash3_64::oneshot_with_seed(host::machine(), &leader.to_le_bytes())
}

/// How to get into any node of one URL.
pub(super) struct Access {
    pub url: RedisUrl,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Access {
    pub fn open(&self, node: &Node) -> std::result::Result<Pipe, Fault> {
        Pipe::open(node, &self.url.login, self.tls.as_ref())
    }
}

/// A node, which may turn out to be part of a cluster, or a group of Sentinels.
#[derive(Clone)]
pub(crate) struct Seed {
    access: Arc<Access>,
    name: String,
    optional: bool,
    node: Option<Place>,
}

impl Seed {
    /// One for each address of `host`. It reads the files that the URL names.
    pub fn all(host: &Host, url: &RedisUrl) -> Result<Vec<Self>> {
        let system_file = environment().system_authorities.as_deref();
        let tls = url.tls.as_ref().map(|it| tls::configure(it, &host.name, system_file));
        let access = Arc::new(Access { url: url.clone(), tls: tls.transpose()? });
        if let Some(sentinels) = &url.sentinels {
            // Also the last chance of a process that has no resolver.
            let found: Vec<_> = sentinels.hosts.iter().map(Host::resolve).collect();
            found.into_iter().reduce(Result::or).transpose()?;
            let hosts: Vec<_> = sentinels.hosts.iter().map(Host::to_string).collect();
            let name =
                format!("{}+sentinel://{}/{}", url.scheme(), hosts.join(","), sentinels.service);
            return Ok(vec![Self { access, name, optional: false, node: None }]);
        }
        let addresses = Address::all(url.scheme(), host)?;
        let is_pinned = addresses.len() > 1;
        let seed = |Address { socket, name, optional }| {
            let node = Some(Place { host: host.clone(), address: Some(socket), is_pinned });
            Self { access: access.clone(), name, optional, node }
        };
        Ok(addresses.into_iter().map(seed).collect())
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.node.as_ref()?.address
    }

    /// Appends the node, or those primaries of its cluster that are not there yet.
    pub fn add_endpoints(&self, timing: Timing, endpoints: &mut Vec<Endpoint>) {
        for transport in self.transports(environment().run, timing) {
            let name = transport.name.clone();
            if name == self.name || endpoints.iter().all(|known| known.name != name) {
                let (optional, start_hint) = (self.optional, "start Redis there");
                endpoints.push(Endpoint {
                    name,
                    optional,
                    start_hint,
                    transport: Arc::new(transport),
                });
            }
        }
    }

    pub(super) fn transports(&self, run: u64, timing: Timing) -> Vec<RedisTransport> {
        let transport = |name, tag: u32, nodes| {
            let keys = format!("farmem:1:{{{tag}}}:{run:x}");
            RedisTransport::new(name, self.access.clone(), Route::new(nodes), keys, timing)
        };
        let node = self.node.as_ref().and_then(|place| place.locate(0).ok()?);
        let [start, _]: [u32; 2] = zerocopy::transmute!(run);
        let shards = node.map(|node| cluster::shards(&node, &self.access, start, timing.deadline));
        match shards.filter(|shards| !shards.is_empty()) {
            // With one tag for all runs, a sweeper also finds what those before it have left.
            None => vec![transport(self.name.clone(), 0, Vec::from_iter(self.node.clone()))],
            Some(shards) => Vec::from_iter(shards.into_iter().map(|shard| {
                let name = format!("{}://{}", self.access.url.scheme(), shard.nodes[0].host);
                transport(name, shard.tag, shard.nodes)
            })),
        }
    }
}
