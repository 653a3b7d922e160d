//! From a miss to a run: finding the thread's registers, and asking the accounts.

use super::Shared;
use super::pages::{Pages, Sight, number_of};
use super::search::{Search, nanoseconds};
use super::threads::{Marker, Thread};
use farmem_inspect::counter::Counter;
use farmem_inspect::reader::{Constants, Reader};
use farmem_inspect::rseq::Rseq;
use farmem_pages::PAGE_BYTES;
use farmem_runahead::accounts::{Plan, Prices, Result as RunResult};
use farmem_runahead::{Interpreter, Registers};
use std::time::Instant;

const MOST_STEPS: u32 = 1 << 20;
/// With a budget that allows a run fewer pages, the interpreter's memory is better spent on pages.
const MIN_RUN_PAGES: u16 = 48;
/// What the kernel spends on a sample of the counter.
const SAMPLE_NS: i64 = 700;
/// Anything that seems to take longer has lost its CPU.
const MAX_CHARGE_NS: i64 = 150_000;
/// After this many misses with no sample, the thread's id may have passed to another.
const MAX_UNSAMPLED: u32 = 64;
/// Registers from an earlier miss serve for at most this many more.
const MAX_REQUEST_MISSES: u32 = 6;
/// After so many misses in a row by one thread, no other is waiting for this handler or its CPU.
const SOLO_MISSES: u32 = 8;

/// A thread that waits for a page.
pub struct Miss<'a> {
    pub thread: u32,
    pub address: u64,
    /// For a miss that a hint caught: the hint's site, and the thread's registers.
    pub hinted: Option<(u64, &'a dyn Fn() -> Registers)>,
}

/// Runs ahead for one handler, or for the threads that hint. It belongs to one descriptor table.
pub struct Driver {
    shared: &'static Shared,
    /// Made for the first thread that is watched. `None` inside if memory cannot be read.
    tools: Option<Option<Tools>>,
    /// The last thread to miss, and how often it has in a row.
    streak: (u32, u32),
}

struct Tools {
    interpreter: Option<Interpreter>,
    reader: Reader,
    rseq: Option<Rseq>,
}

struct Attempt<'a> {
    shared: &'static Shared,
    tools: &'a mut Tools,
    thread: &'a mut Thread,
    pager: &'a mut dyn Pages,
    address: u64,
    prices: Prices,
}

/// A run that is worth making: its site, its bounds, and where it starts.
type Start = (u64, Plan, Registers);

impl Driver {
    pub fn new(shared: &'static Shared) -> Self {
        Self { shared, tools: None, streak: (0, 0) }
    }

    /// Runs ahead of `miss`, if that is likely to pay.
    pub fn look_ahead(&mut self, miss: &Miss, pager: &mut dyn Pages) {
        let earlier = if self.streak.0 == miss.thread { self.streak.1 } else { 0 };
        self.streak = (miss.thread, earlier.saturating_add(1));
        let (shared, tools, address) = (self.shared, &mut self.tools, miss.address);
        shared.threads.with(miss.thread, |thread| {
            let prices = thread.prices(nanoseconds(pager.latency()));
            let marker = thread.take_marker(number_of(address), &shared.sites);
            while let Some(page) = thread.give_up_marker(&shared.sites) {
                pager.release(page * PAGE_BYTES as u64);
            }
            if marker.is_none() {
                thread.misses = thread.misses.wrapping_add(1);
                if !thread.allowance.missed(prices) || pager.most_pages() < MIN_RUN_PAGES {
                    thread.stop_watching();
                    return None;
                }
            }
            (!thread.allowance.is_held_out()).then_some(())?;
            thread.allowance.set_cpu_idle(marker.is_none() && earlier >= SOLO_MISSES);
            let tools = tools.get_or_insert_with(|| Tools::open(shared)).as_mut()?;
            let mut attempt = Attempt { shared, tools, thread, pager, address, prices };
            let start = match (marker, miss.hinted) {
                (Some(marker), None) => attempt.at_marker(&marker)?,
                (None, None) => attempt.at_trap()?,
                (None, Some((site, registers))) => (site, attempt.plan(site)?, registers()),
                (Some(_), Some(_)) => return None,
            };
            attempt.run(start)
        });
    }
}

impl Tools {
    fn open(shared: &Shared) -> Option<Self> {
        Some(Self {
            interpreter: None,
            reader: Reader::open()?,
            rseq: shared.setup.rseq.map(Rseq::new),
        })
    }

    fn refresh(&mut self) -> Option<()> {
        if self.reader.refresh()? == Constants::Changed {
            self.interpreter.iter_mut().for_each(Interpreter::forget_constants);
        }
        Some(())
    }
}

impl Attempt<'_> {
    fn plan(&self, site: u64) -> Option<Plan> {
        self.shared.sites.missed(site, self.prices, &self.thread.allowance, self.pager.most_pages())
    }

    /// A marker that the latest run has seen leads to another, once less than a batch lies ahead.
    fn at_marker(&mut self, marker: &Marker) -> Option<Start> {
        (marker.run == self.thread.runs).then_some(())?;
        let registers = self.thread.counter.as_mut()?.registers(self.address)?;
        let plan =
            self.shared.sites.at_marker(marker.site, self.prices, self.pager.most_pages())?;
        let lead_pages: u32 =
            self.thread.markers.iter().map(|it| u32::from(it.plan.marker_period)).sum();
        (lead_pages < plan.pages.into()).then_some((marker.site, plan, registers))
    }

    fn at_trap(&mut self) -> Option<Start> {
        if self.thread.counter.is_none() && !self.thread.counter_refused {
            if self.shared.may_count()? {
                self.charged(|this| {
                    this.shared.threads.sweep();
                    this.thread.counter = Counter::open(this.thread.id).ok();
                });
            }
            self.thread.counter_refused = self.thread.counter.is_none();
        }
        let Some(counter) = &mut self.thread.counter else {
            return self.charged(|this| this.by_rseq(|this, site| this.plan(site)));
        };
        self.thread.allowance.spend(SAMPLE_NS);
        let Some(registers) = counter.registers(self.address) else {
            self.thread.unsampled += 1;
            if self.thread.unsampled > MAX_UNSAMPLED {
                self.thread.stop_watching();
            }
            return None;
        };
        self.thread.unsampled = 0;
        let plan = self.plan(registers.ip)?;
        if plan.needs_vectors
            && self.tools.rseq.is_some()
            && self.tools.reader.may_divert(registers.ip)
        {
            return self.charged(|this| this.by_rseq(|_, _| Some(plan)));
        }
        Some((registers.ip, plan, registers))
    }

    /// Uses the registers of the last miss at this place, or else asks for those of this one.
    fn by_rseq(&mut self, plan: impl FnOnce(&Self, u64) -> Option<Plan>) -> Option<Start> {
        let (id, misses) = (self.thread.id, self.thread.misses);
        let position = self.tools.rseq.as_mut()?.position(id)?;
        let plan = plan(self, position.ip);
        self.thread.request.take_if(|(_, asked)| misses.wrapping_sub(*asked) > MAX_REQUEST_MISSES);
        if let Some((request, _)) = self.thread.request {
            (request.position == position).then_some(())?;
            self.thread.request = None;
            return Some((position.ip, plan?, request.registers()?));
        }
        plan?;
        self.tools.refresh()?;
        // Looked up afresh, since a new thread may have the id of an old one.
        let pointer = farmem_inspect::thread_pointer(id, &self.tools.reader)?;
        (self.pager.sight(pointer) == Sight::Unmanaged).then_some(())?;
        let Tools { rseq, reader, .. } = self.tools;
        // SAFETY: the pointer is the thread's, and memory that is not managed is never far.
        let request = unsafe { rseq.as_mut()?.request((id, pointer), position, reader) };
        self.thread.request = request.map(|request| (request, misses));
        None
    }

    /// Does `work` at the thread's expense.
    fn charged<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let began = Instant::now();
        let outcome = work(self);
        self.thread.allowance.spend(nanoseconds(began.elapsed()).min(MAX_CHARGE_NS));
        outcome
    }

    fn run(self, (site, plan, registers): Start) -> Option<()> {
        let Self { shared, tools, thread, pager, address, prices } = self;
        tools.refresh()?;
        thread.pointer =
            thread.pointer.or_else(|| farmem_inspect::thread_pointer(thread.id, &tools.reader));
        let registers = Registers { thread_pointer: thread.pointer, ..registers };
        let interpreter = tools.interpreter.get_or_insert_with(|| shared.new_interpreter());
        thread.runs = thread.runs.wrapping_add(1);
        pager.begin_run();
        let mut search =
            Search::new(pager, &mut tools.reader, thread, shared.hints, (site, plan), address);
        let outcome = interpreter.run(&registers, &mut search, MOST_STEPS);
        let (pages, spent_ns) = search.finish();
        thread.plain_misses = if pages > 0 { 0 } else { thread.plain_misses };
        let result = RunResult { pages, spent_ns, lacked_vectors: outcome.lacked_vectors };
        shared.sites.ran(site, &plan, prices, &mut thread.allowance, result);
        shared.count(result, outcome.steps);
        Some(())
    }
}
