//! From a user's settings to a connected store.

use crate::file::{Reserve, directory};
use crate::key::Key;
use crate::listed::{self, JobList};
use crate::pool::{
    self, MAX_REPLICAS, MAX_SERVERS, Origin, Plan, Protection, RealWorld, Source, Timing,
};
use crate::site::Site;
use crate::url::Url;
use crate::variables::{switch, variable};
use crate::{
    Connection, Error, ErrorKind, Result, Spill, Tiers, embedded, host, membership, redis, tiers,
};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// It keeps the longest stall of a fault, when one replica freezes, well under 100 ms.
const DEFAULT_LAG: Duration = Duration::from_millis(50);

/// Where far memory is, and how it is guarded.
#[derive(Clone, Debug)]
pub struct Options {
    /// Server URLs. With none, far memory is the embedded store.
    pub servers: Vec<String>,
    /// How many servers hold each page.
    pub replicas: u32,
    /// The secret shared with the memory servers.
    pub key_file: Option<PathBuf>,
    /// Whether to encrypt pages. By default, those bound for another machine or a disk are.
    pub encrypt: Option<bool>,
    /// Whether to check pages that come back unencrypted.
    pub verify: bool,
    /// How long a server may stay silent before its replicas take over.
    pub deadline: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            replicas: 1,
            key_file: None,
            encrypt: None,
            verify: true,
            deadline: Duration::from_secs(2),
        }
    }
}

impl Options {
    /// Applies `FARMEM_ENCRYPT`, `FARMEM_VERIFY` and `FARMEM_DEADLINE_MS`.
    pub fn with_environment(mut self) -> Result<Self> {
        self.encrypt = variable("FARMEM_ENCRYPT", "on or off", switch)?.or(self.encrypt);
        self.verify = variable("FARMEM_VERIFY", "on or off", switch)?.unwrap_or(self.verify);
        self.deadline = milliseconds("FARMEM_DEADLINE_MS")?.unwrap_or(self.deadline);
        Ok(self)
    }

    /// Equal for two processes that can share a list of servers.
    pub(crate) fn fingerprint(&self) -> u64 {
        let settings = (&self.servers, self.replicas, self.key_file.is_some(), self.encrypt);
        twox_hash::XxHash3_64::oneshot(format!("{settings:?}").as_bytes())
    }

    /// Does what a later `setuid` or `chroot` could prevent: reads the key and resolves names.
    pub fn prepare(&self) -> Result<Prepared> {
        let refuse = |cause: String, fix| Err(Error::new(ErrorKind::Config, cause, fix));
        if !(1..=MAX_REPLICAS).contains(&self.replicas) {
            let cause = format!("cannot keep {} replicas", self.replicas);
            return refuse(cause, format!("set --replicas to a number from 1 to {MAX_REPLICAS}"));
        }
        let key = self.key_file.as_deref().map(Key::read).transpose()?;
        let followed = membership::attached().filter(|it| it.list().settings == self.fingerprint());
        let mut sites = Vec::new();
        let mut urls = Vec::new();
        for url in self.servers.iter().map(|text| Url::parse(text)) {
            let url = url?;
            if !urls.contains(&url) {
                sites.extend(Site::find(&url, key.as_ref())?);
                urls.push(url);
            }
        }
        if sites.len() > MAX_SERVERS {
            return refuse(
                format!("{} servers are too many", sites.len()),
                format!("name at most {MAX_SERVERS}"),
            );
        }
        if sites.is_empty() && self.replicas > 1 {
            return Err(pool::too_few_servers(self.replicas as usize, 0));
        }
        if !sites.is_empty() {
            // Both remember what they read from `/proc`.
            let _ = (host::machine(), host::process_id());
            redis::read_environment();
        }
        let source = followed.map(|membership| JobList { membership, key, may_expose: true });
        let lag = milliseconds("FARMEM_LAG_MS")?.unwrap_or(DEFAULT_LAG);
        Ok(Prepared {
            lag,
            sites,
            source,
            options: self.clone(),
            tiers: None,
            directories: Vec::new(),
        })
    }
}

fn milliseconds(name: &str) -> Result<Option<Duration>> {
    let parse = |text: &str| text.parse().ok().filter(|ms| (10..=600_000).contains(ms));
    Ok(variable(name, "a number from 10 to 600000", parse)?.map(Duration::from_millis))
}

/// Checked [`Options`]. It holds no descriptor, and serves any number of processes and connections.
#[derive(Clone)]
pub struct Prepared {
    sites: Vec<Site>,
    /// The job's list, which replaces `sites` in a new store.
    source: Option<JobList>,
    options: Options,
    lag: Duration,
    tiers: Option<Tiers>,
    /// Where [`Spill::Auto`] looks. The environment may not be readable when a store is made.
    directories: Vec<PathBuf>,
}

impl Prepared {
    /// Puts compressed RAM before the servers, and a disk after them. Such a store cannot be shared.
    #[must_use]
    pub fn with_tiers(self, tiers: Tiers) -> Self {
        let directories =
            if tiers.spill == Spill::Auto { directory::candidates() } else { Vec::new() };
        Self { tiers: Some(tiers), directories, ..self }
    }

    /// Makes a new, empty store.
    pub fn connect(&self) -> Result<Connection> {
        let servers = (!self.sites.is_empty()).then(|| pool::connect(self.plan()?)).transpose()?;
        let Some(tiers) = &self.tiers else {
            return Ok(servers.unwrap_or_else(embedded::connect));
        };
        let disk = match &tiers.spill {
            Spill::Off => None,
            Spill::Directory(directory) => Some(pool::connect(self.spill_plan(directory)?)?),
            // Nobody asked for this directory, so the job goes as far as it can without it.
            Spill::Auto => directory::best_of(&self.directories)
                .and_then(|directory| pool::connect(self.spill_plan(&directory).ok()?).ok()),
        };
        let mut lower: Vec<_> = servers.into_iter().chain(disk).collect();
        if lower.is_empty() && tiers.ends_in_embedded {
            lower.push(embedded::connect());
        }
        Ok(tiers::connect(tiers, lower))
    }

    /// Reports servers that refuse us or are too few, and a directory that was asked for and cannot
    /// be used. Leaves nothing behind.
    pub fn check(&self) -> Result<()> {
        if let Some(Tiers { spill: Spill::Directory(directory), .. }) = &self.tiers {
            pool::check(self.spill_plan(directory)?)?;
        }
        if self.sites.is_empty() {
            return Ok(());
        }
        let plan = Self { source: None, ..self.clone() }.plan()?;
        let members = plan.members.clone();
        pool::check(plan).map_err(|error| redis::explain_silence(error, &self.options.servers))?;
        members.iter().find_map(|it| it.endpoint.transport.write_refusal()).map_or(Ok(()), Err)
    }

    /// The disk tier keeps one copy, since the program cannot outlive its own machine.
    pub(crate) fn spill_plan(&self, directory: &Path) -> Result<Plan> {
        let sites = vec![Site::Directory(directory.into(), Reserve::Ample)];
        let options = Options { replicas: 1, ..self.options.clone() };
        Self { sites, options, source: None, ..self.clone() }.plan()
    }

    fn plan(&self) -> Result<Plan> {
        let Options { replicas, encrypt, verify, deadline, .. } = self.options;
        let (replicas, timing) = (replicas as usize, Timing { deadline, lag: self.lag });
        let list = self.source.as_ref().map(|source| source.membership.list());
        let sites = match self.source.as_ref().zip(list.as_ref()) {
            Some((source, list)) => source.sites(&list.servers),
            None => self.sites.iter().map(|site| (Origin::default(), site.clone())).collect(),
        };
        let is_exposed = sites.iter().any(|(_, site)| site.is_exposed())
            || list.as_ref().is_some_and(|list| list.may_expose);
        let mut endpoints = Vec::new();
        let members = sites.iter().flat_map(|site| listed::members(site, timing, &mut endpoints));
        let members: Vec<_> = members.take(MAX_SERVERS).collect();
        if members.len() < replicas && list.is_none() {
            return Err(pool::too_few_servers(replicas, members.len()));
        }
        let may_expose = is_exposed || encrypt.is_some();
        let source =
            self.source.clone().map(|list| Arc::new(JobList { may_expose, ..list }) as Source);
        let protection = match (encrypt.unwrap_or(is_exposed), verify) {
            (true, _) => Protection::Encryption,
            (false, true) => Protection::Checksum,
            (false, false) => Protection::None,
        };
        let world = Arc::new(RealWorld(Instant::now()));
        Ok(Plan { members, source, replicas, protection, timing, world })
    }
}

/// Makes a new, empty store in one step.
pub fn connect(options: &Options) -> Result<Connection> {
    options.prepare()?.connect()
}
