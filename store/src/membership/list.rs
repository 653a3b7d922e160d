//! What the processes of a job know of its servers, and its form in shared memory.
//!
//! The form is a series of `KEY VALUE` records, each ended by a zero byte. Unknown keys are skipped.

#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The addresses of each host name, with port 0.
pub(crate) type Names = BTreeMap<String, Vec<SocketAddr>>;

/// A job's servers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ServerList {
    /// Their URLs, as they were given.
    pub servers: Vec<String>,
    /// How many of them hold each page.
    pub replicas: u32,
    pub(crate) key_file: Option<PathBuf>,
    /// A hash of the settings that the job started with.
    pub(crate) settings: u64,
    /// Whether pages may leave the machine: they are encrypted, or the user has said not to.
    pub(crate) may_expose: bool,
    /// Whether the job's processes have loaded the RDMA libraries.
    pub(crate) has_rdma: bool,
    pub(crate) names: Names,
}

impl ServerList {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut put = |key: &str, value: &[u8]| {
            bytes.extend([key.as_bytes(), b" ", value, b"\0"].concat());
        };
        put("replicas", self.replicas.to_string().as_bytes());
        put("settings", self.settings.to_string().as_bytes());
        put("may-expose", self.may_expose.to_string().as_bytes());
        put("has-rdma", self.has_rdma.to_string().as_bytes());
        self.key_file.iter().for_each(|path| put("key-file", path.as_os_str().as_bytes()));
        self.servers.iter().for_each(|url| put("server", url.as_bytes()));
        for (name, addresses) in &self.names {
            let addresses: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
            put("name", format!("{} {name}", addresses.join(",")).as_bytes());
        }
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Self {
        let mut list = Self::default();
        for record in bytes.split(|&byte| byte == 0) {
            if let Some(path) = record.strip_prefix(b"key-file ") {
                list.key_file = Some(OsStr::from_bytes(path).into());
            }
            match str::from_utf8(record).ok().and_then(|text| text.split_once(' ')) {
                Some(("replicas", value)) => list.replicas = value.parse().unwrap_or(1),
                Some(("settings", value)) => list.settings = value.parse().unwrap_or(0),
                Some(("may-expose", value)) => list.may_expose = value == "true",
                Some(("has-rdma", value)) => list.has_rdma = value == "true",
                Some(("server", url)) => list.servers.push(url.into()),
                Some(("name", value)) => {
                    let (addresses, name) = value.split_once(' ').unwrap_or_default();
                    let addresses = addresses.split(',').flat_map(str::parse).collect();
                    list.names.insert(name.into(), addresses);
                }
                _ => {}
            }
        }
        list
    }

    /// Whether some URL has this host name in it.
    pub(crate) fn mentions(&self, name: &str) -> bool {
        self.servers.iter().any(|url| url.to_lowercase().contains(&name.to_lowercase()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_and_written() {
        let sample = b"replicas 2\0settings 7\0may-expose true\0has-rdma false\0key-file /a key\0\
                       server tcp://a:7\0server file:///b c\0name 10.0.0.1:0,[fe80::1%2]:0 a\0name  gone\0";
        let list = ServerList::decode(sample);
        assert_eq!(list.servers, ["tcp://a:7", "file:///b c"]);
        assert_eq!((list.names["a"].len(), list.names["gone"].len()), (2, 0));
        assert_eq!(list.encode(), sample);
        assert_eq!(ServerList::decode(&[sample, &b"later key\0"[..]].concat()), list);
    }
}
