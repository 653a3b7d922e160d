//! PD3's asynchronous baseline: the server's own thread starts the reads of all the requests in hand,
//! and then runs them. The reads are batched as the sidecar's are, but no other process helps.

use farmem_sidecar::{Address, FarMemory, Request};
use hashbrown::HashMap;

/// No more reads start while this many bytes have been read for requests that have not run.
const MAX_BYTES: usize = 16 << 20;

/// The reads that have been started, by the index of their entry in the cache.
#[derive(Default)]
pub struct Batch {
    reads: HashMap<usize, Request>,
    bytes: usize,
}

impl Batch {
    pub fn start(&mut self, far: &FarMemory, id: usize, address: Address, length: usize) {
        // If the store has failed, the request's own read says so.
        if self.bytes < MAX_BYTES
            && let hashbrown::hash_map::Entry::Vacant(entry) = self.reads.entry(id)
            && let Ok(request) = far.read(address, length)
        {
            entry.insert(request);
            self.bytes += length;
        }
    }

    /// Call it also when the entry's value changes.
    pub fn take(&mut self, id: usize) -> Option<Request> {
        self.reads.remove(&id)
    }

    pub fn clear(&mut self) {
        self.reads.clear();
        self.bytes = 0;
    }
}
