//! Following the job's list of servers.
//!
//! A URL that is taken off the list is drained. An address that its name no longer has stays in use
//! for as long as it answers, since a name server may give only some of a name's addresses.

#![forbid(unsafe_code)]

use super::server::{Listing, Server};
use super::{Endpoint, MAX_SERVERS, Pool, Timing};
use std::net::SocketAddr;
use std::sync::Arc;

/// Why a server is in the pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    pub url: String,
    pub address: Option<SocketAddr>,
}

/// A server to be.
#[derive(Clone)]
pub(crate) struct Member {
    pub origin: Origin,
    pub endpoint: Endpoint,
}

/// Where a pool's servers come from.
pub(crate) type Source = Arc<dyn Listed>;

/// A list of URLs that may change.
pub(crate) trait Listed: Send + Sync {
    /// A number that grows with each change.
    fn generation(&self) -> u64;

    /// The URLs, and the places that they stand for now.
    fn read(&self) -> (Vec<String>, Vec<Origin>);

    /// The servers at `origin` that are not yet among `known`, to which it adds them. It may wait for
    /// one. An error says why the place must not be used.
    fn discover(
        &self,
        origin: &Origin,
        timing: Timing,
        known: &mut Vec<Endpoint>,
    ) -> Result<Vec<Member>, String>;
}

impl Pool {
    /// Brings the servers in line with the job's list. One thread calls it, which may wait.
    pub(super) fn follow(&self, source: &Source) {
        let (urls, origins) = source.read();
        let layout = self.lock_layout();
        let present = || self.servers.iter().filter(|server| !server.is_retired());
        for server in present() {
            let origin = &server.member().origin;
            server.set_listing(match origins.contains(origin) {
                true => Listing::Listed,
                false if urls.contains(&origin.url) => Listing::Unlisted,
                false => Listing::Removed,
            });
        }
        let staying = present().filter(|server| server.listing() != Listing::Removed);
        let mut known: Vec<_> = staying.map(|server| server.endpoint().clone()).collect();
        let is_new = |origin: &&Origin| present().all(|it| it.member().origin != **origin);
        let new: Vec<_> = origins.iter().filter(is_new).collect();
        drop(layout);
        for origin in new {
            let found = source.discover(origin, self.timing, &mut known);
            for member in found.inspect_err(|why| self.world.warn(why)).unwrap_or_default() {
                let name = member.endpoint.name.clone();
                if !self.admit(member) {
                    self.world.warn(&format!(
                        "{name} is not used: a pool has {MAX_SERVERS} servers at most"
                    ));
                }
            }
        }
    }

    /// Gives `member` the number of a retired server, or a new one.
    pub(super) fn admit(&self, member: Member) -> bool {
        let _layout = self.lock_layout();
        let Some(server) = self.servers.iter().find(|server| server.is_retired()) else {
            return self.servers.push(Server::new(member));
        };
        server.replace(member, self.next_serial());
        true
    }
}
