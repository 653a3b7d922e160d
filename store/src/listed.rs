//! The job's list of servers, as the members of a pool.

#![forbid(unsafe_code)]

use crate::key::Key;
use crate::membership::Membership;
use crate::pool::{Endpoint, Listed, Member, Origin, Timing};
use crate::site::Site;
use crate::url::Url;

#[derive(Clone)]
pub(crate) struct JobList {
    pub membership: &'static Membership,
    pub key: Option<Key>,
    /// Whether pages may leave the machine.
    pub may_expose: bool,
}

impl JobList {
    /// What `urls` stand for now. A URL that is there twice counts once.
    pub fn sites(&self, urls: &[String]) -> Vec<(Origin, Site)> {
        let (mut sites, mut seen) = (Vec::new(), Vec::new());
        for text in urls {
            let Some(url) = Url::parse(text).ok().filter(|url| !seen.contains(url)) else {
                continue;
            };
            let found = Site::find(&url, self.key.as_ref()).into_iter().flatten();
            sites.extend(
                found.map(|site| (Origin { url: text.clone(), address: site.address() }, site)),
            );
            seen.push(url);
        }
        sites
    }
}

impl Listed for JobList {
    fn generation(&self) -> u64 {
        self.membership.generation()
    }

    fn read(&self) -> (Vec<String>, Vec<Origin>) {
        let urls = self.membership.list().servers;
        let origins = self.sites(&urls).into_iter().map(|(origin, _)| origin).collect();
        (urls, origins)
    }

    fn discover(
        &self,
        origin: &Origin,
        timing: Timing,
        known: &mut Vec<Endpoint>,
    ) -> Result<Vec<Member>, String> {
        let sites = self.sites(std::slice::from_ref(&origin.url));
        let Some(site) = sites.iter().find(|(found, _)| found == origin) else {
            return Ok(Vec::new());
        };
        match &members(site, timing, known)[..] {
            [first, ..] if site.1.is_exposed() && !self.may_expose => Err(format!(
                "{} is not used: it is on another machine, and this job does not encrypt its \
                 pages\n  fix: start the job with FARMEM_ENCRYPT=on",
                first.endpoint.name
            )),
            found => Ok(found.to_vec()),
        }
    }
}

/// The servers at `site` that are not yet among `known`, to which it adds them. It may wait for one.
pub(crate) fn members(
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
