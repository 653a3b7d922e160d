//! From a URL to the transports behind it.

#![forbid(unsafe_code)]

use crate::Result;
use crate::file::{FileTransport, Reserve};
use crate::key::Key;
use crate::pool::{Endpoint, Timing};
use crate::redis::Seed;
use crate::socket::is_loopback;
use crate::tcp::TcpTransport;
use crate::url::{Address, Host, Url};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

/// One place that a URL names, with its names resolved.
#[derive(Clone)]
pub(crate) enum Site {
    Memory(Endpoint, SocketAddr),
    Redis(Seed),
    Directory(PathBuf, Reserve),
}

impl Site {
    pub fn find(url: &Url, key: Option<&Key>) -> Result<Vec<Self>> {
        let tcp = |address| TcpTransport { address, key: key.cloned() };
        match url {
            Url::Tcp(host) => memory_servers("tcp", host, |address| Arc::new(tcp(address))),
            #[cfg(feature = "rdma")]
            Url::Rdma(host) => {
                crate::rdma::verbs::prepare()?;
                memory_servers("rdma", host, |it| Arc::new(crate::rdma::RdmaTransport(tcp(it))))
            }
            #[cfg(not(feature = "rdma"))]
            Url::Rdma(host) => {
                let cause = format!("cannot use rdma://{host}: this build has no RDMA support");
                let fix = "build or install farmem with `--features rdma`";
                Err(crate::Error::new(crate::ErrorKind::Config, cause, fix))
            }
            Url::Redis(host, url) => {
                Ok(Seed::all(host, url)?.into_iter().map(Self::Redis).collect())
            }
            Url::File(directory) => Ok(vec![Self::Directory(directory.clone(), Reserve::Least)]),
        }
    }

    /// Whether it may put pages on another machine or a disk.
    pub fn is_exposed(&self) -> bool {
        !matches!(self, Self::Memory(_, socket) if is_loopback(socket))
    }

    /// What tells it from the other sites of its URL.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Memory(_, socket) => Some(*socket),
            Self::Redis(seed) => seed.address(),
            Self::Directory(..) => None,
        }
    }

    /// Appends its servers.
    pub fn add_endpoints(&self, timing: Timing, endpoints: &mut Vec<Endpoint>) {
        match self {
            Self::Memory(endpoint, _) => endpoints.push(endpoint.clone()),
            Self::Redis(seed) => seed.add_endpoints(timing, endpoints),
            Self::Directory(directory, reserve) => {
                let name = format!("file://{}", directory.display());
                let transport = Arc::new(FileTransport::new(directory.clone(), *reserve));
                endpoints.push(Endpoint { name, optional: false, start_hint: "", transport });
            }
        }
    }
}

/// One server for each address of `host`.
fn memory_servers(
    scheme: &str,
    host: &Host,
    transport: impl Fn(SocketAddr) -> Arc<dyn crate::link::Transport>,
) -> Result<Vec<Site>> {
    let site = |Address { socket, name, optional }| {
        let start_hint = "start it with `memserver --listen HOST:PORT --capacity SIZE`";
        let endpoint = Endpoint { name, optional, start_hint, transport: transport(socket) };
        Site::Memory(endpoint, socket)
    };
    Ok(Address::all(scheme, host)?.into_iter().map(site).collect())
}
