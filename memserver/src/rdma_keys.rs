//! A session's keys. Each session has a protection domain of its own, so the device itself keeps a
//! client away from the slabs of others.

#![deny(unsafe_code)]

use crate::slab::Slab;
use farmem_store::rdma::call::slab_address;
use farmem_store::rdma::verbs::{Access, Device, Domain, Region};
use farmem_store::wire::status;
use farmem_store::{Error, ErrorKind, Result, SLAB_BYTES};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;

struct Grant {
    /// Dropped before the slab, so the key is void by the time its memory is free.
    region: Region,
    _slab: Arc<Slab>,
}

#[derive(Default)]
pub struct Keys {
    /// Made for the session's first queue pair, on that one's device.
    domain: Mutex<Option<Arc<Domain>>>,
    grants: Mutex<HashMap<u64, Grant>>,
}

impl Keys {
    pub fn domain(&self, device: &Arc<Device>) -> Result<Arc<Domain>> {
        match &mut *self.domain.lock() {
            Some(domain) if std::ptr::eq(domain.device(), &**device) => Ok(domain.clone()),
            Some(_) => Err(Error::new(
                ErrorKind::Config,
                "one client arrives through two devices",
                "give each device an address of its own",
            )),
            unset => Ok(unset.insert(Domain::new(device)?).clone()),
        }
    }

    /// Voids the key of a slab that the session no longer has.
    pub fn revoke(&self, handle: u64) {
        let _grant = self.grants.lock().remove(&handle);
    }

    /// Voids all keys, once the session has no slabs.
    pub fn revoke_all(&self) {
        let _grants = std::mem::take(&mut *self.grants.lock());
    }

    /// The key of the slab that `find` gives, which is registered on first request.
    /// A refusal is a wire status.
    pub fn grant(
        &self,
        session: u64,
        handle: u64,
        find: impl FnOnce() -> Option<Arc<Slab>>,
    ) -> std::result::Result<u32, u8> {
        let domain = self.domain.lock().clone().ok_or(status::MALFORMED)?;
        // Held throughout, so that a release that we do not see here revokes after us.
        let mut grants = self.grants.lock();
        let slab = find().ok_or(status::MISSING)?;
        if let Some(grant) = grants.get(&handle) {
            return Ok(grant.region.key());
        }
        let access = Access::Remote(slab_address(handle));
        #[expect(unsafe_code)]
        // SAFETY: the grant keeps the slab, whose memory is only ever used through raw pointers.
        let region = unsafe { Region::new(&domain, slab.memory.as_ptr(), SLAB_BYTES, access) };
        let region = region.map_err(|Error { cause, fix, .. }| {
            tracing::warn!(session, reason = cause, fix, "slab not registered");
            status::FULL
        })?;
        Ok(grants.entry(handle).or_insert(Grant { region, _slab: slab }).region.key())
    }
}
