//! Beginning a job's [list of servers](crate::membership), changing it, and keeping its names fresh.

mod edit;
mod resolver;

pub use crate::names::restrict as restrict_name_lookups;
pub use edit::shown;
pub use resolver::{RESOLVER_NAME, Resolver};

use crate::membership::{Membership, ServerList};
use crate::site::Site;
use crate::url::Url;
use crate::{Options, names};
use std::io;

impl Membership {
    /// Makes the list of a new job. It is open for changes, and [`for_job`](Self::for_job) is not.
    pub fn create(options: &Options) -> io::Result<Self> {
        let urls = options.servers.iter().flat_map(|url| Url::parse(url));
        let sites: Vec<_> = urls.flat_map(|url| Site::find(&url, None)).flatten().collect();
        let list = ServerList {
            servers: options.servers.clone(),
            replicas: options.replicas,
            key_file: options.key_file.as_deref().map(std::path::absolute).transpose()?,
            settings: options.fingerprint(),
            may_expose: options.encrypt.is_some() || sites.iter().any(Site::is_exposed),
            has_rdma: options.servers.iter().any(|url| edit::is_rdma(url)),
            names: names::learnt(),
        };
        let names_hosts = |site: &Site| !matches!(site, Site::Memory(..) | Site::Directory(..));
        Self::new(&list, sites.iter().any(names_hosts))
    }

    /// The list that was passed down as `variable`, if its job started with these `options`.
    pub fn inherit(variable: &str, options: &Options) -> Option<Self> {
        Self::passed_as(variable).filter(|it| it.list().settings == options.fingerprint())
    }

    /// A resolver, if the job has names to look up. The list is one that is open for changes.
    pub fn into_resolver(self) -> Option<Resolver> {
        self.has_names().then_some(Resolver(self))
    }
}
