//! The kernel's primitives, and what a miss would cost if it were nothing but those.

use crate::misses::{Access, microseconds};
use farmem_bench::{Figures, Table};

/// Reclaim works on this many pages at a time, however they were fetched.
const BATCH: u32 = 64;

/// The figures of `floor.c`.
pub struct Floor(pub Figures);

impl Floor {
    fn get(&self, primitive: &str, pages: u32) -> Option<f64> {
        self.0.get(&format!("{primitive}-{pages}"))
    }

    fn of(&self, primitive: &str, pages: u32) -> f64 {
        self.0[&format!("{primitive}-{pages}")]
    }

    /// One page's share of the primitives when `pages` are fetched together and nothing overlaps.
    pub fn page_ns(&self, access: Access, pages: u32, trapped: bool, tcp: bool) -> f64 {
        let by_copying = self.of("copy", pages)
            + match access {
                Access::Fetch => 0.0,
                Access::Clean => self.of("unmap", BATCH),
                Access::Dirty => self.of("protect", BATCH) + self.of("unmap", BATCH),
                Access::Random => self.get("unmap-scattered", BATCH).unwrap_or(self.of("unmap", 1)),
            };
        // Or the evicted frames are moved out, refilled, and moved in.
        let by_moving = self.get("move", pages).zip(self.get("move", BATCH));
        let by_moving = by_moving.filter(|_| matches!(access, Access::Clean | Access::Dirty));
        let by_moving = by_moving.map(|(into, out)| out + self.of("memcpy", pages) + into);
        let mapping = by_copying.min(by_moving.unwrap_or(f64::INFINITY));

        let trap = (self.of("fault-nearby", 1) - self.of("copy", 1)) / f64::from(pages);
        let write_back = self.of(if tcp { "tcp" } else { "memcpy" }, BATCH);
        let extras =
            [(trapped, trap), (tcp, self.of("tcp", pages)), (access == Access::Dirty, write_back)];
        mapping + extras.iter().filter(|extra| extra.0).map(|extra| extra.1).sum::<f64>()
    }

    pub fn table(&self) -> Table {
        let busy = ["1, other thread busy", "64, other thread busy"];
        let mut table =
            Table::new(["µs a page, by pages a call", "1", "16", "64"].iter().chain(&busy));
        for (primitive, title) in [
            ("memcpy", "memcpy of cold pages"),
            ("copy", "UFFDIO_COPY"),
            ("move", "UFFDIO_MOVE"),
            ("protect", "UFFDIO_WRITEPROTECT"),
            ("unmap", "madvise(DONTNEED)"),
            ("unmap-scattered", "process_madvise(DONTNEED), scattered"),
            ("fault-nearby", "Fault, handler on the faulter's CPU"),
            ("fault-elsewhere", "Fault, handler asleep on another CPU"),
            ("tcp", "Loopback TCP read, both ends spinning"),
        ] {
            let cell = |suffix| self.0.get(&format!("{primitive}-{suffix}")).map(microseconds);
            let cells = ["1", "16", "64", "1-busy", "64-busy"].map(cell);
            table.row([title.into()].into_iter().chain(cells.map(Option::unwrap_or_default)));
        }
        table
    }
}
