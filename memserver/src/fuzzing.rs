//! Feeds arbitrary bytes to both ends of the protocol.

#![forbid(unsafe_code)]

use crate::{Config, Server};
use farmem_store::wire::{Attach, Hello, entry};
use std::sync::Arc;
use std::time::Duration;
use zerocopy::{FromZeros, IntoBytes};

/// A server of two slabs that forgets a client as soon as it leaves.
pub fn small_server() -> Arc<Server> {
    Server::new(Config {
        capacity_slabs: 2,
        quota_slabs: 2,
        key: None,
        max_connections: 1,
        handshake_timeout: Duration::from_secs(60),
        linger: Duration::ZERO,
    })
}

/// All that a client says before its first request.
pub fn client_handshake() -> Vec<u8> {
    let attach = Attach { entry: entry::CREATE, ..Attach::new_zeroed() };
    [Hello::new(false, 0, [0; 16]).as_bytes(), attach.as_bytes(), &[0; 32]].concat()
}

/// Gives `input` to a server and to a client, which also unpacks it as a page. Its first byte sets
/// the size of the pieces, and whether a good handshake comes first. Panics if either misbehaves.
pub fn both_ends(input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    farmem_store::fuzzing::records(input);
    let piece_bytes = usize::from(choice / 2).pow(2) + 1;
    let greeted =
        |handshake: &[u8]| [if choice % 2 == 1 { handshake } else { &[] }, input].concat();
    let server = small_server();
    server.serve_bytes(&greeted(&client_handshake()), piece_bytes);
    assert_eq!((server.slabs(), server.sessions.count()), (0, 0), "a client left something behind");
    let welcome = [Hello::new(false, 1, [0; 16]).as_bytes(), &[0; 40]].concat();
    farmem_store::fuzzing::client(&greeted(&welcome), piece_bytes);
}
