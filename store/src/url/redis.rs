//! The URLs of Redis, in the forms that its other clients take.

#![forbid(unsafe_code)]

use super::{Host, decode};
use crate::variables::switch;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

type Parsed<T> = Result<T, &'static str>;

/// What a Redis URL holds beside its first address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RedisUrl {
    pub login: Login,
    pub tls: Option<TlsOptions>,
    pub sentinels: Option<Sentinels>,
    /// Whether writes go without waiting for Redis's replicas.
    pub skips_wait: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Login {
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub database: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TlsOptions {
    /// In place of the system's.
    pub authorities: Option<PathBuf>,
    /// Our own, for a server that asks.
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub skips_name_check: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sentinels {
    pub hosts: Vec<Host>,
    /// Their name for the primary.
    pub service: String,
    pub login: Login,
}

impl RedisUrl {
    pub fn is_scheme(scheme: &str) -> bool {
        matches!(scheme.trim_end_matches("+sentinel"), "redis" | "rediss" | "valkey" | "valkeys")
    }

    /// `secret` is what comes before the last `@`, and `place` what comes after.
    pub fn parse(scheme: &str, secret: Option<&str>, place: &str) -> Parsed<(Host, Self)> {
        let (place, options) = place.split_once('?').unwrap_or((place, ""));
        let (hosts, mut path) = place.split_once('/').unwrap_or((place, ""));
        let has_tls = scheme.starts_with("rediss") || scheme.starts_with("valkeys");
        let mut url = Self { tls: has_tls.then(TlsOptions::default), ..Self::default() };
        let first = if scheme.ends_with("+sentinel") {
            let hosts = hosts.split(',').map(|host| Host::parse(host, Some(SENTINEL_PORT)));
            let hosts = hosts.collect::<Parsed<Vec<_>>>()?;
            let service;
            (service, path) = path.split_once('/').unwrap_or((path, ""));
            if service.is_empty() {
                return Err(
                    "it needs the Sentinels' name for the primary, as in HOST:PORT/mymaster",
                );
            }
            let (first, service) =
                (hosts[0].clone(), String::from_utf8_lossy(&decode(service)).into());
            url.sentinels = Some(Sentinels { hosts, service, login: Login::default() });
            first
        } else {
            Host::parse(hosts, Some(REDIS_PORT))?
        };
        let database = match path {
            "" => 0,
            number => number.parse().map_err(|_| "its database is no number")?,
        };
        let (user, password) = secret.map_or(("", ""), |it| it.split_once(':').unwrap_or(("", it)));
        url.login = Login { user: given(user), password: given(password), database };
        for option in options.split('&').filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            url.set(name, value)?;
        }
        match &url.tls {
            Some(TlsOptions { certificate: None, key: Some(_), .. }) => {
                Err("ssl_keyfile needs ssl_certfile")
            }
            _ => Ok((first, url)),
        }
    }

    fn set(&mut self, name: &str, value: &str) -> Parsed<()> {
        let is_on = || switch(value).ok_or("a switch must be true or false");
        // Each process of a job reads the file, wherever it runs.
        let path = || match PathBuf::from(OsString::from_vec(decode(value))) {
            path if path.is_absolute() => Ok(Some(path)),
            _ => Err("the paths in its options must be absolute"),
        };
        match (name, &mut self.tls, &mut self.sentinels) {
            ("wait", ..) => self.skips_wait = !is_on()?,
            ("ssl_ca_certs", Some(tls), _) => tls.authorities = path()?,
            ("ssl_certfile", Some(tls), _) => tls.certificate = path()?,
            ("ssl_keyfile", Some(tls), _) => tls.key = path()?,
            ("ssl_check_hostname", Some(tls), _) => tls.skips_name_check = !is_on()?,
            ("sentinel_username", _, Some(sentinels)) => sentinels.login.user = given(value),
            ("sentinel_password", _, Some(sentinels)) => sentinels.login.password = given(value),
            _ => {
                return Err(
                    "it takes no options but wait; with rediss, ssl_ca_certs, ssl_certfile, \
                            ssl_keyfile and ssl_check_hostname; and with +sentinel, \
                            sentinel_username and sentinel_password",
                );
            }
        }
        Ok(())
    }

    /// Without `+sentinel`.
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "rediss" } else { "redis" }
    }
}

fn given(text: &str) -> Option<Vec<u8>> {
    (!text.is_empty()).then(|| decode(text))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::url::Url;

    fn parse(text: &str) -> (String, RedisUrl) {
        let Ok(Url::Redis(host, url)) = Url::parse(text) else { panic!("{text}") };
        (host.to_string(), *url)
    }

    fn login(user: Option<&str>, password: &str, database: u32) -> Login {
        Login { user: user.map(Into::into), password: Some(password.into()), database }
    }

    #[test]
    fn reads_addresses_and_logins() {
        for (text, host, login) in [
            ("redis://[::1]", "[::1]:6379", Login::default()),
            ("redis://:p@s/s?@a:7/2", "a:7", login(None, "p@s/s?", 2)),
            ("valkey://u:p%2Cq@a", "a:6379", login(Some("u"), "p,q", 0)),
        ] {
            assert_eq!(parse(text), (host.into(), RedisUrl { login, ..RedisUrl::default() }));
        }
    }

    #[test]
    fn reads_sentinels_and_options() {
        let (_, url) =
            parse("rediss+sentinel://:p@a,[::1]:7/main/3?sentinel_password=q%40&ssl_ca_certs=/c");
        let Sentinels { hosts, service, login: theirs } = url.sentinels.unwrap();
        assert_eq!(format!("{} {} {service}", hosts[0], hosts[1]), "a:26379 [::1]:7 main");
        assert_eq!((url.login, theirs), (login(None, "p", 3), login(None, "q@", 0)));
        assert_eq!(url.tls.unwrap().authorities, Some("/c".into()));
    }

    #[test]
    fn explains_a_refusal_without_the_password() {
        for (text, why) in [
            ("redis+sentinel://:hunter2@a", "name for the primary"),
            ("redis+sentinel://a/m/x?sentinel_password=a@hunter2:", "port is not"),
            ("redis://a?ssl_ca_certs=/c", "with rediss"),
            ("rediss://a?ssl_ca_certs=c", "absolute"),
            ("rediss://a?ssl_keyfile=/k", "needs ssl_certfile"),
            ("redis://a?wait=maybe", "true or false"),
        ] {
            let message = Url::parse(text).unwrap_err().to_string();
            assert!(message.contains(why) && !message.contains("hunter2"), "{text}: {message}");
        }
    }
}
