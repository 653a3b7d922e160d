//! What the operator chooses.

use farmem_store::key::Key;
use std::time::Duration;

/// A server's limits.
pub struct Config {
    /// The most slabs in all.
    pub capacity_slabs: u64,
    /// The most slabs of one program with its forks.
    pub quota_slabs: u64,
    /// What clients must prove that they have.
    pub key: Option<Key>,
    /// The most connections.
    pub max_connections: u64,
    /// How long a connection has to finish its handshake.
    pub handshake_timeout: Duration,
    /// How long a session outlives its last connection.
    pub linger: Duration,
}
