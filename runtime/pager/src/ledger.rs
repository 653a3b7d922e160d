//! Where every managed page is: on a resident list, or in a far slot.

use crate::fingerprint::Fingerprinter;
use crate::residents::Residents;
use crate::slots::Slots;
use farmem_pages::PageTable;
use farmem_policy::costs::WrittenShare;
use farmem_settings::Settings;

/// The part of a pager that a forked child inherits, as plain memory.
pub struct Ledger {
    pub(crate) table: &'static PageTable,
    pub(crate) residents: Residents,
    pub(crate) slots: Slots,
    pub(crate) fingerprinter: Fingerprinter,
    pub(crate) written: WrittenShare,
}

impl Ledger {
    /// No page yet, in so many `shards`. Slots are used again sooner if the store is `embedded`.
    pub fn new(
        table: &'static PageTable,
        settings: &Settings,
        shards: usize,
        embedded: bool,
    ) -> Self {
        Self {
            table,
            residents: Residents::new(table, settings, shards),
            slots: Slots::new(embedded),
            fingerprinter: Fingerprinter::new(),
            written: WrittenShare::default(),
        }
    }

    /// Whether any write awaits its acknowledgement.
    pub fn is_writing(&self) -> bool {
        self.slots.unacknowledged() > 0
    }

    /// Stops writes to the slabs that a child is about to share. No write or eviction is under way.
    pub fn freeze_slabs(&self) {
        self.slots.freeze();
    }
}
