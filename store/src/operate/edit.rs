//! Adding a server to a running job, and removing one.

#![forbid(unsafe_code)]

use crate::key::Key;
use crate::membership::{Membership, ServerList};
use crate::pool::MAX_SERVERS;
use crate::site::Site;
use crate::url::Url;
use crate::{Error, ErrorKind, Options, Result, names};

/// `url` as it is shown: without any user and password.
pub fn shown(url: &str) -> String {
    let (scheme, rest) = url.trim().split_once("://").unwrap_or(("tcp", url.trim()));
    let place = rest.rsplit_once('@').filter(|_| scheme != "file").map_or(rest, |(_, it)| it);
    format!("{scheme}://{place}")
}

pub(super) fn is_rdma(url: &str) -> bool {
    matches!(Url::parse(url), Ok(Url::Rdma(_)))
}

fn refuse<T>(cause: String, fix: impl Into<String>) -> Result<T> {
    Err(Error::new(ErrorKind::Config, cause, fix))
}

impl ServerList {
    /// Where `url` is among the servers, however either is spelt.
    fn position(&self, url: &str) -> Option<usize> {
        let parse = |url: &str| Url::parse(&shown(url)).ok();
        self.servers.iter().position(|known| parse(known) == parse(url))
    }
}

impl Membership {
    /// Adds a server that answers and accepts the job's key. Gives the list's new generation.
    pub fn add(&self, url: &str) -> Result<u64> {
        let (list, name) = (self.list(), shown(url));
        let parsed = Url::parse(url)?;
        if is_rdma(url) && !list.has_rdma {
            let cause = format!("cannot add {name}: the job has not loaded the RDMA libraries");
            return refuse(
                cause,
                "add the same server as tcp://, or start the job with an rdma://",
            );
        }
        if matches!(parsed, Url::File(_)) && !list.servers.iter().any(|it| is_file(it)) {
            let cause = format!("cannot add {name}: the job started without a file:// server");
            return refuse(cause, "start it with one, or with --spill");
        }
        let key = list.key_file.as_deref().map(Key::read).transpose()?;
        if !list.may_expose && Site::find(&parsed, key.as_ref())?.iter().any(Site::is_exposed) {
            let cause = format!(
                "cannot add {name}: the job started with servers on this machine only, and so \
                 does not encrypt its pages"
            );
            return refuse(cause, "start it with FARMEM_ENCRYPT=on, or `off` to allow this");
        }
        let (servers, key_file) = (vec![url.into()], list.key_file.clone());
        Options { servers, key_file, ..Options::default() }.prepare()?.check()?;
        self.change(|list| {
            if list.position(url).is_none() {
                list.servers.push(url.trim().into());
            }
            list.names.extend(names::learnt());
            match list.servers.len() {
                ..=MAX_SERVERS => Ok(()),
                _ => refuse(format!("a job has at most {MAX_SERVERS} servers"), "remove one first"),
            }
        })
    }

    /// Takes a server off the list, which drains it. Gives the list's new generation.
    pub fn remove(&self, url: &str) -> Result<u64> {
        Url::parse(url)?;
        self.change(|list| {
            let Some(position) = list.position(url) else {
                let names: Vec<_> = list.servers.iter().map(|url| shown(url)).collect();
                let fix = match names[..] {
                    [] => "it has none left to remove".into(),
                    _ => format!("name one of {}", names.join(", ")),
                };
                return refuse(format!("{} is not a server of this job", shown(url)), fix);
            };
            list.servers.remove(position);
            Ok(())
        })
    }

    /// Has every pager of the job look at its servers now. Gives the generation that they then report.
    pub fn ask_for_reports(&self) -> Result<u64> {
        self.change(|_| Ok(()))
    }
}

fn is_file(url: &str) -> bool {
    crate::directory_of(url).is_some()
}
