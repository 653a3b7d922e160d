//! Serves `rdma://` clients: admits their queue pairs and registers their slabs. The device does
//! the rest, so no page passes through this process.

#![deny(unsafe_code)]

mod hub;

use crate::extension::Extension;
use crate::server::Server;
use crate::sessions::Session;
use farmem_store::rdma::call::{self, Call, Ticket};
use farmem_store::wire::{CALL_BYTES, status};
use farmem_store::{Result, SLAB_BYTES};
use hub::Hub;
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
    let hub = Hub::start(addresses, capacity_bytes)?;
    _ = server.extension.set(Box::new(move |session| {
        Box::new(Caller { hub: hub.clone(), session: session.clone(), ticket: None })
    }));
    Ok(())
}

impl Caller {
    fn grant(&self, handle: u64) -> std::result::Result<u32, u8> {
        let Session { id, keys, slabs, .. } = &*self.session;
        keys.grant(*id, handle, || slabs.lock().get(&handle).cloned())
    }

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
            call::KEY => match self.grant(call.handle.get()) {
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
