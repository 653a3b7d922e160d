//! One run of the interpreter: it sees memory through the pager, and far pages are fetched as it
//! finds them.

use super::pages::{Pages, Sight, number_of};
use super::threads::Thread;
use farmem_hints::abi;
use farmem_inspect::reader::Reader;
use farmem_pages::PAGE_BYTES;
use farmem_runahead::accounts::{MAX_RUN_NS, Plan};
use farmem_runahead::{Code, LINE_BYTES, Memory, Read};
use std::time::{Duration, Instant};

/// Reads are sent in groups, since a send costs more than finding several pages. A group goes when
/// it has this many, or has waited for a quarter of a round trip but at least this long.
const SEND_PAGES: u16 = 32;
const MIN_SEND_WAIT_NS: i64 = 20_000;
/// This many far pages in a row from the faulting one are a scan, which read-ahead does better.
const SCAN_PAGES: u64 = 4;
/// Once the pager has declined so many pages, it is out of room.
const MAX_REFUSALS: u32 = 16;
/// If the clock moves further between two looks, the handler has lost its CPU in between.
const MAX_TICK_NS: i64 = 100_000;
const DECODING_TICK_NS: i64 = 5_000;

pub fn nanoseconds(time: Duration) -> i64 {
    time.as_nanos().try_into().unwrap_or(i64::MAX)
}

/// The time that has gone into interpreting.
struct Clock {
    spent_ns: i64,
    read_at: Instant,
    /// Whether code has been decoded since then. That is done once, so it counts for little.
    decoded: bool,
}

impl Clock {
    fn tick(&mut self) -> i64 {
        let before = std::mem::replace(&mut self.read_at, Instant::now());
        self.spent_ns += nanoseconds(self.read_at - before)
            .min(if std::mem::take(&mut self.decoded) { DECODING_TICK_NS } else { MAX_TICK_NS });
        self.spent_ns
    }
}

pub struct Search<'a> {
    pager: &'a mut dyn Pages,
    reader: &'a mut Reader,
    thread: &'a mut Thread,
    hints: &'static abi::Runtime,
    site: u64,
    plan: Plan,
    clock: Clock,
    /// How many reads are queued, and when they are due to be sent.
    unsent: Option<(u16, i64)>,
    /// The numbers of the faulting page and of the far pages found next to it, not yet fetched.
    first_adjacent: u64,
    last_adjacent: u64,
    /// How many pages to fetch before the next marker.
    until_marker: u16,
    pages: u16,
    /// About how many pages of earlier runs it has passed that the thread has yet to reach.
    lead_pages: u16,
    refusals: u32,
}

impl<'a> Search<'a> {
    pub fn new(
        pager: &'a mut dyn Pages,
        reader: &'a mut Reader,
        thread: &'a mut Thread,
        hints: &'static abi::Runtime,
        (site, plan): (u64, Plan),
        fault: u64,
    ) -> Self {
        // The golden ratio spreads markers evenly over the places in a batch.
        let place = (thread.runs.wrapping_mul(0x9e37_79b9) >> 16) * u32::from(plan.marker_period);
        Self {
            pager,
            reader,
            thread,
            hints,
            site,
            plan,
            clock: Clock { spent_ns: 0, read_at: Instant::now(), decoded: false },
            unsent: None,
            first_adjacent: number_of(fault),
            last_adjacent: number_of(fault),
            until_marker: (place >> 16) as u16,
            pages: 0,
            lead_pages: 0,
            refusals: 0,
        }
    }

    /// Stops the clock for the pager's work, which the pages would cost anyway.
    fn paging<T>(&mut self, work: impl FnOnce(&mut dyn Pages) -> T) -> T {
        self.clock.tick();
        let outcome = work(self.pager);
        self.clock.read_at = Instant::now();
        outcome
    }

    fn adjacent_pages(&self) -> u64 {
        self.last_adjacent - self.first_adjacent
    }

    fn found(&mut self, page: u64) {
        if page + 1 == self.first_adjacent {
            self.first_adjacent = page;
        } else if page == self.last_adjacent + 1 {
            self.last_adjacent = page;
        } else if !(self.first_adjacent..=self.last_adjacent).contains(&page)
            && self.pages < self.plan.pages
        {
            self.fetch(page);
        }
    }

    fn fetch(&mut self, page: u64) {
        let as_marker = self.until_marker == 0;
        if !self.paging(|pager| pager.fetch(page * PAGE_BYTES as u64, as_marker)) {
            self.refusals += 1;
            return;
        }
        if as_marker {
            self.thread.add_marker(page, self.site, self.plan);
        }
        self.until_marker = self.until_marker.checked_sub(1).unwrap_or(self.plan.marker_period - 1);
        self.pages += 1;
        let wait_ns = MIN_SEND_WAIT_NS.max(nanoseconds(self.pager.latency()) / 4);
        self.unsent.get_or_insert((0, self.clock.spent_ns + wait_ns)).0 += 1;
    }

    /// Sends what is left, and gives the pages fetched and the time spent. An object that straddles
    /// the faulting page's edge is fetched only now, when it has proved to be no scan.
    pub fn finish(mut self) -> (u16, i64) {
        if self.pages > 0 && (1..SCAN_PAGES).contains(&self.adjacent_pages()) {
            (self.first_adjacent..=self.last_adjacent).for_each(|page| self.fetch(page));
        }
        if self.unsent.is_some() {
            self.paging(|pager| pager.send());
        }
        (self.pages, self.clock.tick())
    }
}

impl Memory for Search<'_> {
    fn read(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> Read {
        match self.pager.sight(address) {
            Sight::Unmanaged => return self.reader.read_unmanaged(address, line),
            Sight::Forbidden => return Read::Refused,
            _ if !self.reader.allows_managed(address) => return Read::Refused,
            Sight::Resident if self.reader.read_managed(address, line) => return Read::Done,
            // It has just been evicted.
            Sight::Resident => {}
            Sight::Untouched => {
                line.fill(0);
                return Read::Done;
            }
            Sight::Moving => {
                let passed = self.thread.renew_marker(number_of(address));
                self.lead_pages = self.lead_pages.saturating_add(passed);
                if self.paging(|pager| pager.read_moving(address, line)) {
                    return Read::Done;
                }
            }
            Sight::Far => self.found(number_of(address)),
        }
        Read::Far
    }

    fn code(&mut self, address: u64) -> Code {
        self.clock.decoded = true;
        let is = |function: *const ()| function as u64 == address;
        if is(self.hints.begin as _) {
            Code::Fetches(true.into())
        } else if is(self.hints.poll as _)
            || is(self.hints.wait as _)
            || is(self.hints.prefetch as _)
        {
            Code::Returns(true.into())
        } else if self.reader.is_vdso(address) {
            Code::Returns(0)
        } else {
            Code::Interpret
        }
    }

    fn proceed(&mut self) -> bool {
        let spent_ns = self.clock.tick();
        if self
            .unsent
            .take_if(|(pages, due_ns)| *pages >= SEND_PAGES || spent_ns > *due_ns)
            .is_some()
        {
            self.paging(|pager| pager.send());
        }
        let allowed_ns = self.plan.grace_ns + self.plan.page_ns * i64::from(self.pages);
        let scans = self.adjacent_pages() >= SCAN_PAGES.max(u64::from(self.pages) / 2);
        let is_far_ahead = self.pages.saturating_add(self.lead_pages) >= 3 * self.plan.pages;
        self.pages < self.plan.pages
            && self.refusals < MAX_REFUSALS
            && !is_far_ahead
            && !scans
            && spent_ns < allowed_ns.min(MAX_RUN_NS)
    }
}
