//! The servers that one name stands for.

use super::Host;
use crate::Result;
use std::net::SocketAddr;

/// One address of a name.
#[derive(Clone)]
pub(crate) struct Address {
    pub socket: SocketAddr,
    pub name: String,
    pub optional: bool,
}

impl Address {
    pub fn all(scheme: &str, host: &Host) -> Result<Vec<Self>> {
        let sockets = host.resolve()?;
        // One address of each family is most likely one server, which may listen on just one.
        let optional = matches!(sockets[..], [SocketAddr::V4(_), SocketAddr::V6(_)]);
        let name = |socket: SocketAddr| match sockets.len() {
            1 => format!("{scheme}://{host}"),
            _ => format!("{scheme}://{host} ({})", socket.ip()),
        };
        Ok(sockets.iter().map(|&socket| Self { socket, name: name(socket), optional }).collect())
    }
}
