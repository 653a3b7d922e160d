//! Server URLs, as people type them.

#![forbid(unsafe_code)]

mod address;
pub(crate) mod redis;

pub(crate) use address::Address;

use crate::{Error, ErrorKind, Result};
use redis::RedisUrl;
use std::ffi::OsString;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

const FORMS: &str =
    "write tcp://HOST:PORT, rdma://HOST:PORT, redis://HOST:PORT or file:///DIRECTORY";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Url {
    Tcp(Host),
    Rdma(Host),
    Redis(Host, Box<RedisUrl>),
    File(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    /// Without brackets.
    pub name: String,
    pub port: u16,
}

/// The directory that a `file://` URL names.
pub fn directory_of(url: &str) -> Option<PathBuf> {
    match Url::parse(url) {
        Ok(Url::File(directory)) => Some(directory),
        _ => None,
    }
}

impl Url {
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("tcp", text));
        let (secret, place) = rest.rsplit_once('@').map_or((None, rest), |it| (Some(it.0), it.1));
        let scheme = scheme.to_ascii_lowercase();
        let parsed = match (scheme.as_str(), slip(text, place)) {
            ("file", _) => Self::parse_file(rest),
            (_, Some(why)) => Err(why),
            ("tcp" | "rdma", _) if secret.is_some() => Err("it takes a --key-file, not a password"),
            ("tcp" | "rdma", _) if place.contains('?') => Err("it takes no options after a ?"),
            ("tcp", _) => Host::parse(place.trim_end_matches('/'), None).map(Self::Tcp),
            ("rdma", _) => Host::parse(place.trim_end_matches('/'), None).map(Self::Rdma),
            _ if RedisUrl::is_scheme(&scheme) => RedisUrl::parse(&scheme, secret, place)
                .map(|(host, url)| Self::Redis(host, Box::new(url))),
            _ => Err("its scheme is unknown"),
        };
        parsed.map_err(|why| {
            let cause = format!("cannot use the server {:?}: {why}", without_secrets(text));
            Error::new(ErrorKind::Config, cause, FORMS)
        })
    }

    fn parse_file(rest: &str) -> std::result::Result<Self, &'static str> {
        match rest.strip_prefix("localhost").unwrap_or(rest) {
            path if path.starts_with('/') => {
                Ok(Self::File(OsString::from_vec(decode(path)).into()))
            }
            _ => Err("its path must be absolute, which makes three slashes"),
        }
    }
}

impl Host {
    pub fn parse(text: &str, usual_port: Option<u16>) -> std::result::Result<Self, &'static str> {
        let (name, port) = match text.rsplit_once(':') {
            Some((name, port)) if !text.ends_with(']') => {
                let port = port.parse().ok().filter(|&port| port != 0);
                (name, port.ok_or("its port is not a number from 1 to 65535")?)
            }
            _ => (text, usual_port.ok_or("it has no port")?),
        };
        let name = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
            None if name.matches(':').count() > 1 || text.parse::<Ipv6Addr>().is_ok() => {
                return Err("an IPv6 address needs brackets, as in [::1]");
            }
            None if name.contains(':') => return Err("it has a colon too many"),
            bare => bare.unwrap_or(name),
        };
        if name.is_empty() || name.contains(|it: char| it.is_whitespace() || "/[]\"'".contains(it))
        {
            return Err("it has no valid host");
        }
        Ok(Self { name: name.into(), port })
    }

    /// Every address of the name, each once.
    pub fn resolve(&self) -> Result<Vec<SocketAddr>> {
        let addresses = crate::names::resolve(&self.name, self.port, Duration::ZERO);
        if addresses.is_empty() {
            let cause = format!("cannot resolve the server {self}: its name has no address");
            return Err(Error::new(
                ErrorKind::Unreachable,
                cause,
                "check the name, or use an address",
            ));
        }
        Ok(addresses)
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { name, port } = self;
        if name.contains(':') {
            write!(out, "[{name}]:{port}")
        } else {
            write!(out, "{name}:{port}")
        }
    }
}

/// What is wrong with the form of `text`, whose host starts `place`, if it is a usual mistake.
fn slip(text: &str, place: &str) -> Option<&'static str> {
    if text.starts_with(['/', '.', '~']) {
        Some("a directory needs file:// before its absolute path")
    } else if !text.contains("://") && text.trim_end_matches('/').contains('/') {
        Some("it has a slash, but no :// after a scheme")
    } else if place.contains([' ', ';']) {
        Some("it has a space or a semicolon, and only commas separate servers")
    } else {
        None
    }
}

/// Hides what comes before an `@` or after a `?`, where passwords are written.
fn without_secrets(text: &str) -> String {
    let (scheme, rest) = text.split_at(text.find("://").map_or(0, |at| at + "://".len()));
    // An `@` may be part of a password among the options.
    let rest = rest.find("password=").map_or(rest, |at| &rest[..at]);
    let (login, place) = rest.rsplit_once('@').map_or(("", rest), |(_, place)| ("***@", place));
    let (place, options) = place.split_once('?').map_or((place, ""), |(place, _)| (place, "?***"));
    [scheme, login, place, options].concat()
}

/// Undoes percent-encoding, and leaves a stray `%` alone.
fn decode(text: &str) -> Vec<u8> {
    percent_encoding::percent_decode_str(text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(name: &str, port: u16) -> Host {
        Host { name: name.into(), port }
    }

    #[test]
    fn reads_what_people_type() {
        for (text, url) in [
            ("a:7", Url::Tcp(host("a", 7))),
            (" TCP://a.b:7/\r\n", Url::Tcp(host("a.b", 7))),
            ("[::1]:7", Url::Tcp(host("::1", 7))),
            ("rdma://a:7", Url::Rdma(host("a", 7))),
            ("file:///a%20b/c@d", Url::File("/a b/c@d".into())),
        ] {
            assert_eq!(Url::parse(text).unwrap(), url, "{text}");
        }
    }

    #[test]
    fn explains_a_refusal_without_the_password() {
        for (text, why) in [
            ("", "no port"),
            ("tcp://a", "no port"),
            ("a:70000", "port is not"),
            (":7", "no valid host"),
            ("::1:7", "brackets"),
            ("tcp:a:7", "colon too many"),
            ("redis:/:hunter2@a", "no ://"),
            ("a:7 b:7", "only commas"),
            ("/mnt/far", "file:// before"),
            ("redis://a?password=hunter2", "no options"),
            ("http://a:7", "scheme"),
            ("file://a", "absolute"),
            ("redis://:hunter2@a:x", "port is not"),
            ("tcp://hunter2@a:7", "--key-file"),
        ] {
            let message = Url::parse(text).unwrap_err().to_string();
            assert!(message.contains(why) && !message.contains("hunter2"), "{text}: {message}");
        }
    }
}
