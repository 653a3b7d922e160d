//! Serves `rdma://` clients: admits their queue pairs and registers their slabs. The device does
//! the rest, so no page passes through this process.

#![deny(unsafe_code)]

mod hub;
mod keys;

pub use hub::Hub;
pub use keys::Keys;

use crate::Server;
use crate::extension::Extension;
use crate::sessions::Session;
use farmem_store::rdma::call::{self, Call, Ticket};
use farmem_store::wire::{CALL_BYTES, status};
use farmem_store::{Result, SLAB_BYTES};
use std::net::SocketAddr;
use std::sync::Arc;

/// The RDMA side of one TCP connection, which has at most one queue pair.
struct Caller {
    hub: Arc<Hub>,
    session: Arc<Session>,
    ticket: Option<Ticket>,
}

/// Makes `server` take queue pairs at `addresses`, whose ports do not matter.
pub fn serve(server: &Server, addresses: &[SocketAddr]) -> Result<()> {
    let capacity_bytes = server.config.capacity_slabs.saturating_mul(SLAB_BYTES as u64);
    _ = server.rdma.set(Hub::start(addresses, capacity_bytes)?);
    Ok(())
}

pub fn for_connection(server: &Server, session: &Arc<Session>) -> Option<Box<dyn Extension>> {
    let hub = server.rdma.get()?.clone();
    Some(Box::new(Caller { hub, session: session.clone(), ticket: None }))
}

impl Caller {
    fn hang_up(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.hub.dismiss(&ticket);
        }
    }
}

impl Extension for Caller {
    fn call(&mut self, message: &mut [u8; CALL_BYTES]) -> u8 {
        let call: &mut Call = zerocopy::transmute_mut!(message);
        call.status = status::OK;
        match call.kind {
            call::INVITE => {
                self.hang_up();
                call.ticket = *self.ticket.insert(self.hub.invite(&self.session));
                call.port.set(self.hub.port());
                let [domain, _]: [u32; 2] = zerocopy::transmute!(self.session.id);
                call.domain.set(domain);
            }
            call::KEY => match keys::grant(&self.session, call.handle.get()) {
                Ok(key) => call.key.set(key),
                Err(refusal) => call.status = refusal,
            },
            _ => return status::UNSUPPORTED,
        }
        status::OK
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.hang_up();
    }
}
