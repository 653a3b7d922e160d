//! The thread that may wait for the store: it gets slabs, and opens the lanes of new handlers.

use super::dispatcher::FaultDispatcher;
use crate::address_space::GATE;
use crate::paging::Wakeup;
use crate::{lock, recording};
use farmem_hints::abi::Hint;
use farmem_pager::{Lanes, Observer, Peek, Supplier, Trapped};
use farmem_settings::stats::Counter;
use farmem_store::LaneKind;
use farmem_sys::cpus::{self, Cpus};
use farmem_sys::{futex, report, thread};
use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

const LONGEST_SLEEP: Duration = Duration::from_millis(200);
/// The sleep while a fork or a move holds the pager still.
const HALTED_SLEEP: Duration = Duration::from_micros(500);

/// Where the pager's news goes.
#[derive(Default)]
pub struct Events {
    pub wakeup: Wakeup,
    /// The supplier's thread and its CPUs, if its work is worth keeping off the faulter's.
    supplier: OnceLock<(i32, &'static Cpus)>,
    /// That CPU, plus one.
    avoided_cpu: AtomicUsize,
    wants_demand_lane: AtomicBool,
}

impl Observer for Events {
    fn records(&self) -> bool {
        recording::is_on()
    }

    fn trapped(&self, fault: &Trapped, memory: &mut dyn Peek) {
        recording::trapped(fault, memory);
    }

    fn resolved(&self, run: farmem_pages::Run) {
        recording::resolved(run);
    }

    fn hint_missed(&self, hint: &Hint) {
        recording::hint_missed(hint);
    }

    fn supplier_wanted(&self) {
        // A CPU whose handler is in `SCHED_IDLE` looks free, so the scheduler would pick this very one.
        if let Some((thread, allowed)) = self.supplier.get()
            && let cpu = cpus::current()
            && self.avoided_cpu.swap(cpu + 1, Relaxed) != cpu + 1
        {
            allowed.without(cpu).confine(*thread);
        }
        self.wakeup.wake_supplier();
    }

    fn warn(&self, message: &dyn Display) {
        report::warn(message);
    }

    fn lost(&self, message: &dyn Display) -> ! {
        report::fatal(message)
    }
}

pub struct Supply {
    dispatcher: &'static FaultDispatcher,
    supplier: Supplier,
    has_demand_lane: bool,
    /// After one failure, the handlers that there are have to do.
    can_add_handlers: bool,
}

impl Supply {
    pub fn new(dispatcher: &'static FaultDispatcher) -> Self {
        let supplier = Supplier::new(dispatcher.paging.pager);
        Self { dispatcher, supplier, has_demand_lane: false, can_add_handlers: true }
    }

    /// Does one thing that is due, and gives how long it may be left.
    pub fn step(&mut self) -> Duration {
        let Some(pass) = GATE.enter() else { return HALTED_SLEEP };
        crate::runahead::current().inspect(|runahead| runahead.upkeep());
        let sleep = self.supplier.step(&pass, Instant::now());
        let (dispatcher, pager) = (self.dispatcher, self.dispatcher.paging.pager);
        if dispatcher.events.wants_demand_lane.load(SeqCst)
            && !std::mem::replace(&mut self.has_demand_lane, true)
            && let Ok(lane) = pager.store.open_lane(LaneKind::Demand)
            && let Some(first) = &mut *lock(&dispatcher.paging.handlers[0].handler)
        {
            first.add_demand_lane(lane);
        }
        if self.can_add_handlers && dispatcher.made.load(SeqCst) < dispatcher.wanted.load(SeqCst) {
            let lanes = Lanes::open(&*pager.store, LaneKind::Bulk, !pager.config.embedded);
            self.can_add_handlers = lanes.is_ok_and(|lanes| dispatcher.add_handler(lanes).is_ok());
            return Duration::ZERO;
        }
        sleep
    }
}

impl FaultDispatcher {
    /// The supplier's life.
    pub fn supply(&'static self) -> ! {
        let (mut supply, wakeup) = (Supply::new(self), self.paging.wakeup);
        if self.paging.pager.config.embedded && self.placement.cpus.count() > 1 {
            self.events.supplier.get_or_init(|| (thread::current_id(), &self.placement.cpus));
        }
        loop {
            let calls = wakeup.calls.load(SeqCst);
            if wakeup.for_handlers.swap(false, SeqCst) {
                self.wake_first_handler();
            }
            let sleep = supply.step();
            if !sleep.is_zero() {
                futex::wait(&wakeup.calls, calls, Some(sleep.min(LONGEST_SLEEP)));
            }
        }
    }

    /// Has the first handler given a lane for single pages, once it reads any. Many a forked child
    /// never does.
    pub fn ask_for_demand_lane(&self) {
        let config = &self.paging.pager.config;
        if !config.embedded
            && config.status[Counter::PagesFetched].load(Relaxed) > 0
            && !self.events.wants_demand_lane.swap(true, SeqCst)
        {
            self.paging.wakeup.wake_supplier();
        }
    }
}
