//! The pager's budget and observer.

use super::scheduler::{notify, wait};
use farmem_pager::{Budget, Observer};
use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

#[derive(Default)]
pub struct Host {
    pub allowance_bytes: AtomicUsize,
    /// What it will add to the allowance on request.
    pub spare_bytes: AtomicUsize,
    /// The allowance for the pages that a fork shares, plus one. Zero while there is no child.
    pub shared_bytes: AtomicUsize,
    pub wants_supplier: AtomicBool,
    /// Why the program has to end.
    pub loss: OnceLock<String>,
}

impl Budget for Host {
    fn allowance_bytes(&self) -> usize {
        self.allowance_bytes.load(Relaxed)
    }

    fn shared_allowance_bytes(&self) -> Option<usize> {
        self.shared_bytes.load(Relaxed).checked_sub(1)
    }

    fn request(&self, bytes: usize) -> bool {
        let granted = bytes.min(self.spare_bytes.load(Relaxed));
        self.spare_bytes.fetch_sub(granted, Relaxed);
        self.allowance_bytes.fetch_add(granted, Relaxed);
        granted > 0
    }
}

impl Observer for Host {
    fn supplier_wanted(&self) {
        self.wants_supplier.store(true, Relaxed);
        notify();
    }

    fn warn(&self, _: &dyn Display) {}

    fn lost(&self, message: &dyn Display) -> ! {
        self.loss.get_or_init(|| message.to_string());
        wait(Duration::MAX, || false);
        panic!("the pager gave up: {message}")
    }
}
