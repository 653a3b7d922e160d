//! Looks at a server for what a user should know before a run. It waits, and so is not for a pager.

#![forbid(unsafe_code)]

use super::errors::ACL_FIX;
use super::pipe::{Node, Pipe};
use super::seed::Seed;
use super::transport::RedisTransport;
use crate::link::Fault;
use crate::pool::Timing;
use crate::resp::reply::Value;
use crate::url::redis::Login;
use crate::url::{Host, Url};
use crate::{Error, ErrorKind, Options};
use std::time::Duration;

const PROBE_LIMIT: Duration = Duration::from_millis(500);

/// What could cost a job its pages on the Redis of `url`, which is known to answer. Nothing for
/// another kind of server.
pub fn warnings(url: &str) -> Vec<Error> {
    let Ok(Url::Redis(host, url)) = Url::parse(url) else { return Vec::new() };
    let timing = Timing { deadline: Options::default().deadline, lag: Duration::ZERO };
    let seeds = Seed::all(&host, &url).unwrap_or_default();
    let nodes = seeds.iter().flat_map(|seed| seed.transports(0, timing));
    nodes.flat_map(|node| warnings_of(&node)).collect()
}

fn warnings_of(node: &RedisTransport) -> Vec<Error> {
    let mut found = Vec::new();
    let mut warn = |cause: String, fix: &str| {
        found.push(Error::new(ErrorKind::Config, format!("{} {cause}", node.name), fix));
    };
    let never = format!("{}.never", node.run_keys);
    // It comes first because it leads to the primary.
    if let Err(Fault::Refused(why)) = node.call(&[b"BLPOP", never.as_bytes(), b"0.01"], |_| ()) {
        warn(format!("{}; a stopped program would lose its pages", why.cause), ACL_FIX);
    }
    match node.call(&[b"INFO", b"memory"], read_policy) {
        Ok(Some(policy)) if policy != "noeviction" => warn(
            format!("has maxmemory-policy {policy}, and may evict farmem's pages when it is full"),
            "CONFIG SET maxmemory-policy noeviction, and the same in its configuration file",
        ),
        Err(Fault::Refused(why)) => {
            warn(format!("{}; its room, policy and failovers cannot be seen", why.cause), ACL_FIX);
        }
        _ => {}
    }
    found
}

fn read_policy(reply: Value<'_>) -> Option<String> {
    let Value::Text(text) = reply else { return None };
    let mut lines = str::from_utf8(text).ok()?.lines();
    lines.find_map(|line| line.strip_prefix("maxmemory_policy:")).map(Into::into)
}

/// A better account of `error`, if it says that one of `urls` cannot be reached, and that is a Redis
/// under the wrong scheme. Redis waits in silence for the end of a line that never comes.
pub(crate) fn explain_silence(error: Error, urls: &[String]) -> Error {
    let explain = |url: &String| {
        let (host, scheme) = match Url::parse(url).ok()? {
            Url::Tcp(host) => (host, "tcp"),
            Url::Rdma(host) => (host, "rdma"),
            Url::Redis(host, url) if url.sentinels.is_none() => (host, url.scheme()),
            _ => return None,
        };
        let name = format!("{scheme}://{host}");
        let answer = error.cause.starts_with(&format!("{name} ")).then(|| ping(&host))?;
        let (cause, fix) = match (scheme, answer?) {
            ("redis", Err(Fault::Broken(why)))
                if why.contains("reset") || why.contains("closed") =>
            {
                (
                    "hangs up on a plain connection",
                    format!("if it wants TLS, write rediss://{host}"),
                )
            }
            ("redis", _) | (_, Err(_)) => return None,
            ("rediss", Ok(())) if error.kind != ErrorKind::Unreachable => return None,
            ("rediss", Ok(())) => {
                ("is a Redis without TLS", format!("name its TLS port, or write redis://{host}"))
            }
            (_, Ok(())) => ("is a Redis, not a memserver", format!("write redis://{host}")),
        };
        Some(Error::new(ErrorKind::Config, format!("{name} {cause}"), fix))
    };
    urls.iter().find_map(explain).unwrap_or(error)
}

/// Any reply will do. No password is sent.
fn ping(host: &Host) -> Option<Result<(), Fault>> {
    let ping = |address| {
        let mut pipe =
            Pipe::open(&Node { name: host.name.clone(), address }, &Login::default(), None)?;
        pipe.call(&[b"PING"], PROBE_LIMIT, |_| Ok(()))
    };
    host.resolve().ok()?.into_iter().map(ping).find(|it| !matches!(it, Err(Fault::Absent)))
}
