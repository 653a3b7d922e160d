//! What runahead keeps for each thread that misses. Any handler may serve the thread's next fault.

use farmem_inspect::counter::Counter;
use farmem_inspect::rseq::Request;
use farmem_runahead::accounts::{Allowance, Plan, Prices, Sites};

use std::sync::{LazyLock, Mutex};

/// Threads whose ids agree in the low bits take turns at a place.
const PLACES: usize = 256;
/// A marker is given up once the thread has had this many runs, or misses, without coming across it.
const MARKER_RUNS: u32 = 8;
const MARKER_MISSES: u32 = 512;
/// So many misses in a row, with no batch in between, show what a lone read takes.
const TELLING_MISSES: u32 = 16;

pub struct Marker {
    pub page: u64,
    pub site: u64,
    pub plan: Plan,
    /// The thread's counts when a run last came across it.
    pub run: u32,
    pub miss: u32,
}

#[derive(Default)]
pub struct Thread {
    pub id: u32,
    pub allowance: Allowance,
    pub pointer: Option<u64>,
    pub counter: Option<Counter>,
    /// Whether it goes without a counter while it is watched this time.
    pub counter_refused: bool,
    /// Misses in a row for which the counter had no registers.
    pub unsampled: u32,
    /// The request for registers that it will answer, and its count of misses when that was made.
    pub request: Option<(Request, u32)>,
    pub markers: Vec<Marker>,
    pub runs: u32,
    pub misses: u32,
    /// The misses since a run last fetched anything.
    pub plain_misses: u32,
    latency_ns: i64,
}

impl Thread {
    /// What its misses would cost without runahead, given the pager's latest `latency_ns`. Between
    /// batches that reads too high, because the store is busy with them or has gone to sleep.
    pub fn prices(&mut self, latency_ns: i64) -> Prices {
        self.plain_misses = self.plain_misses.saturating_add(1);
        if self.plain_misses > TELLING_MISSES || self.runs == 0 {
            self.latency_ns += (latency_ns - self.latency_ns) / 16;
        }
        Prices { latency_ns: self.latency_ns }
    }

    pub fn stop_watching(&mut self) {
        (self.counter, self.counter_refused, self.unsampled) = (None, false, 0);
        (self.pointer, self.request) = (None, None);
    }

    pub fn add_marker(&mut self, page: u64, site: u64, plan: Plan) {
        self.markers.push(Marker { page, site, plan, run: self.runs, miss: self.misses });
    }

    /// Notes that `page` still lies ahead. If it is a marker that this run has not yet passed, gives
    /// the number of pages that it stands for.
    pub fn renew_marker(&mut self, page: u64) -> u16 {
        let marker = self.markers.iter_mut().find(|it| it.page == page && it.run != self.runs);
        marker.map_or(0, |marker| {
            (marker.run, marker.miss) = (self.runs, self.misses);
            marker.plan.marker_period
        })
    }

    /// The marker at `page`, if there is one, which has now been used.
    pub fn take_marker(&mut self, page: u64, sites: &LazyLock<Sites>) -> Option<Marker> {
        let marker = self.markers.swap_remove(self.markers.iter().position(|it| it.page == page)?);
        sites.sampled(marker.site, &marker.plan, true, &mut self.allowance);
        Some(marker)
    }

    /// The page of a marker that the thread has left behind unused.
    pub fn give_up_marker(&mut self, sites: &LazyLock<Sites>) -> Option<u64> {
        let is_old = |it: &Marker| {
            self.runs.wrapping_sub(it.run) > MARKER_RUNS
                || self.misses.wrapping_sub(it.miss) > MARKER_MISSES
        };
        let marker = self.markers.swap_remove(self.markers.iter().position(is_old)?);
        sites.sampled(marker.site, &marker.plan, false, &mut self.allowance);
        Some(marker.page)
    }
}

pub struct Threads(Box<[Mutex<Option<Box<Thread>>>]>);

impl Default for Threads {
    fn default() -> Self {
        Self((0..PLACES).map(|_| Mutex::default()).collect())
    }
}

impl Threads {
    /// Works on the thread `id`, unless another handler is at its place.
    pub fn with<T>(&self, id: u32, work: impl FnOnce(&mut Thread) -> Option<T>) -> Option<T> {
        let mut place = self.0[id as usize % PLACES].try_lock().ok()?;
        let thread = place.get_or_insert_default();
        if std::mem::replace(&mut thread.id, id) != id {
            // The allowance stays, and so pays for the turns that are taken.
            thread.stop_watching();
        }
        work(thread)
    }

    /// Closes the counters of threads that have ended.
    pub fn sweep(&self) {
        for mut place in self.0.iter().filter_map(|place| place.try_lock().ok()) {
            place.take_if(|it| {
                it.counter.is_some() && !farmem_sys::thread::is_alive(it.id.cast_signed())
            });
        }
    }
}
