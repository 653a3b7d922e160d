//! Following the job's list of servers.
//!
//! A URL that is taken off the list is drained. An address that its name no longer has stays in use
//! for as long as it answers, since a name server may give only some of a name's addresses.

#![forbid(unsafe_code)]

use super::server::{Listing, Server};
use super::{Endpoint, MAX_SERVERS, Pool, Timing};
use crate::key::Key;
use crate::membership::{Membership, ServerList};
use crate::site::Site;
use crate::url::Url;
use std::net::SocketAddr;

/// Why a server is in the pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    url: String,
    address: Option<SocketAddr>,
}

/// A server to be.
#[derive(Clone)]
pub(crate) struct Member {
    pub origin: Origin,
    pub endpoint: Endpoint,
}

/// Where a pool's servers come from.
#[derive(Clone)]
pub(crate) struct Source {
    pub membership: &'static Membership,
    pub key: Option<Key>,
    /// Whether pages may leave the machine.
    pub may_expose: bool,
}

impl Source {
    /// What the URLs of `list` stand for now.
    pub fn sites(&self, list: &ServerList) -> Vec<(Origin, Site)> {
        let find = |url: &String| {
            let sites = Url::parse(url).and_then(|url| Site::find(&url, self.key.as_ref()));
            let origin = |site: &Site| Origin { url: url.clone(), address: site.address() };
            sites.into_iter().flatten().map(|site| (origin(&site), site)).collect::<Vec<_>>()
        };
        let mut sites = Vec::<(Origin, Site)>::new();
        for (origin, site) in list.servers.iter().flat_map(find) {
            let is_twin = |(known, _): &(Origin, Site)| {
                known.address == origin.address
                    && Url::parse(&known.url).ok() == Url::parse(&origin.url).ok()
            };
            if !sites.iter().any(is_twin) {
                sites.push((origin, site));
            }
        }
        sites
    }
}

/// The servers at `site` that are not yet among `known`, to which it adds them. It may wait for one.
pub(crate) fn discover(
    (origin, site): &(Origin, Site),
    timing: Timing,
    known: &mut Vec<Endpoint>,
) -> Vec<Member> {
    let before = known.len();
    site.add_endpoints(timing, known);
    let member = |endpoint: &Endpoint| {
        let mut endpoint = endpoint.clone();
        // A name's next address is another server, and must be told from this one.
        if let (Site::Memory(..), Some(address)) = (site, origin.address)
            && !endpoint.name.contains(&address.ip().to_string())
        {
            endpoint.name = format!("{} ({})", endpoint.name, address.ip());
        }
        Member { origin: origin.clone(), endpoint }
    };
    known[before..].iter().map(member).collect()
}

impl Pool {
    /// Brings the servers in line with the job's list. One thread calls it, which may wait.
    pub(super) fn follow(&self, source: &Source) {
        let list = source.membership.list();
        let sites = source.sites(&list);
        let layout = self.lock_layout();
        let present = || self.servers.iter().filter(|server| !server.is_retired());
        for server in present() {
            let origin = &server.member().origin;
            server.set_listing(match sites.iter().any(|(listed, _)| listed == origin) {
                true => Listing::Listed,
                false if list.servers.contains(&origin.url) => Listing::Unlisted,
                false => Listing::Removed,
            });
        }
        let staying = present().filter(|server| server.listing() != Listing::Removed);
        let mut known: Vec<_> = staying.map(|server| server.endpoint().clone()).collect();
        let is_new =
            |(origin, _): &&(Origin, Site)| present().all(|it| it.member().origin != *origin);
        let new: Vec<_> = sites.iter().filter(is_new).collect();
        drop(layout);
        for site in new {
            for member in discover(site, self.timing, &mut known) {
                let name = member.endpoint.name.clone();
                if site.1.is_exposed() && !source.may_expose {
                    self.world.warn(&format!(
                        "{name} is not used: it is on another machine, and this job does not \
                         encrypt its pages\n  fix: start the job with FARMEM_ENCRYPT=on"
                    ));
                } else if !self.admit(member) {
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
