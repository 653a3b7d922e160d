//! The seam for a transport that moves pages past the connection, and uses it only for control.

#![forbid(unsafe_code)]

use farmem_store::wire::CALL_BYTES;

/// One connection's side channel. It is dropped when the connection ends, before the lane's next
/// connection is let in, and no write of its may land after that.
pub trait Extension {
    /// Overwrites a client's message with its answer, and returns a wire status.
    fn call(&mut self, message: &mut [u8; CALL_BYTES]) -> u8;
}

#[cfg(feature = "rdma")]
pub use crate::rdma::for_connection;

#[cfg(not(feature = "rdma"))]
pub fn for_connection(
    _server: &crate::Server,
    _session: &std::sync::Arc<crate::sessions::Session>,
) -> Option<Box<dyn Extension>> {
    None
}
