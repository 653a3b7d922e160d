//! The seam for a transport that moves pages past the connection, and uses it only for control.

#![forbid(unsafe_code)]

use crate::sessions::Session;
use farmem_store::wire::CALL_BYTES;
use std::sync::Arc;

/// One connection's side channel. It is dropped when the connection ends, before the lane's next
/// connection is let in, and no write of its may land after that.
pub trait Extension {
    /// Overwrites a client's message with its answer, and returns a wire status.
    fn call(&mut self, message: &mut [u8; CALL_BYTES]) -> u8;
}

/// Makes the side channel of a new connection.
pub type Opener = Box<dyn Fn(&Arc<Session>) -> Box<dyn Extension> + Send + Sync>;
