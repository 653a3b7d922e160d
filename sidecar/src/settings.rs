//! What the application chooses about its sidecar.

use crate::parser::RequestParser;

/// How to run a sidecar.
pub struct Sidecar {
    pub(crate) new_parser: Box<dyn Fn() -> Box<dyn RequestParser>>,
    pub(crate) zone_bytes: usize,
    pub(crate) prefetch_deletes: bool,
}

impl Sidecar {
    /// The size of the Loading Zone, unless [`Sidecar::loading_zone`] says otherwise.
    pub const DEFAULT_ZONE_BYTES: usize = 16 << 20;

    /// A sidecar that calls `new_parser` for each connection.
    pub fn new<P: RequestParser + 'static>(new_parser: impl Fn() -> P + 'static) -> Self {
        Self {
            new_parser: Box::new(move || Box::new(new_parser())),
            zone_bytes: Self::DEFAULT_ZONE_BYTES,
            prefetch_deletes: false,
        }
    }

    /// Sets the size of the Loading Zone, from 4 KiB to 4 GiB, rounded down to a power of two.
    /// It should hold the items of all requests that have been mirrored and have not run.
    #[must_use]
    pub fn loading_zone(self, bytes: usize) -> Self {
        Self { zone_bytes: bytes, ..self }
    }

    /// Prefetches for deletes too, for an application that needs the old value.
    #[must_use]
    pub fn prefetch_deletes(self) -> Self {
        Self { prefetch_deletes: true, ..self }
    }
}
