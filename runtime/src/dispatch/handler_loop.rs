//! One thread's work on a handler, and when it sleeps.

use super::dispatcher::FaultDispatcher;
use super::load::FaultLoad;
use super::pinned::{PinnedHandler, Post};
use crate::{address_space, lock};
use farmem_pager::{FaultHandler, Kernel, Scope};
use farmem_pages::Run;
use farmem_sys::{Extent, events, registry, report, thread};
use farmem_uffd::Fault;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

/// How long to poll for a read that a thread waits for. In `SCHED_IDLE` that takes nobody's time.
const NORMAL_SPIN: Duration = Duration::from_micros(30);
const IDLE_SPIN: Duration = Duration::from_micros(500);
/// Another handler may have taken the fault of this CPU's thread, which wakes faster on a CPU that has
/// not halted.
const PARALLEL_SPIN: Duration = Duration::from_micros(30);
/// The longest sleep of a thread that has no doorbell.
const DEAF_SLEEP: Duration = Duration::from_millis(2);

pub struct HandlerLoop {
    dispatcher: &'static FaultDispatcher,
    /// `None` on the control thread.
    own: Option<&'static PinnedHandler>,
    wakes: Vec<Extent>,
    watch: Vec<(RawFd, i16)>,
    progressed_at: Instant,
}

impl HandlerLoop {
    pub fn new(dispatcher: &'static FaultDispatcher, own: Option<&'static PinnedHandler>) -> Self {
        let (now, wakes, watch) = (Instant::now(), Vec::new(), Vec::new());
        Self { dispatcher, own, wakes, watch, progressed_at: now }
    }

    /// One round, or one sleep, at `post` unless this is the control thread. Says whether it slept.
    pub fn step(&mut self, post: Option<Post>) -> bool {
        let (dispatcher, own) = (self.dispatcher, self.own);
        let doorbell = own.map_or(&dispatcher.control_doorbell, |it| &it.doorbell).listen();
        own.inspect(|it| it.obliged.store(true, Relaxed));
        own.inspect(|it| it.inbox.open());
        let sleep = self.work(post);
        dispatcher.paging.statistics.publish();
        own.inspect(|it| it.rounds.store(it.rounds.load(Relaxed) + 1, Relaxed));
        let last = self.wakes.pop();
        if last.is_some()
            && post.is_some_and(|it| it.idle)
            && dispatcher.paging.pager.store.shares_cpus()
        {
            // A local server that has just answered stays on this CPU's queue, asleep, until the
            // scheduler next picks (Linux 6.12). The kernel would wake the faulter elsewhere.
            std::thread::yield_now();
        }
        for extent in self.wakes.drain(..) {
            let _ = dispatcher.kernel.wake(extent);
        }
        own.inspect(|it| it.obliged.store(false, Relaxed));
        if let Some(extent) = last {
            let _ = dispatcher.kernel.wake(extent);
        }
        let Some(timeout) = sleep else { return false };
        let descriptors = [Some(dispatcher.kernel.descriptor.as_raw_fd()), doorbell];
        self.watch.extend(descriptors.into_iter().flatten().map(|fd| (fd, libc::POLLIN)));
        if own.is_some_and(|own| !own.inbox.close()) {
            return false;
        }
        events::wait(
            &self.watch,
            if doorbell.is_some() { timeout } else { timeout.min(DEAF_SLEEP) },
        );
        true
    }

    /// Gives how long to sleep, if at all.
    fn work(&mut self, post: Option<Post>) -> Option<Duration> {
        let dispatcher = self.dispatcher;
        let (rank, idle) = post.map_or((0, false), |post| (post.rank, post.idle));
        let (space, state) = (address_space::read(), &dispatcher.paging.handlers[rank]);
        let scope = Scope { regions: &space.regions, kernel: &dispatcher.kernel };
        let mut handler = lock(&state.handler);
        // A thread that was relieved on its way here must start nothing that it will not finish.
        let is_on_duty = self.own.map_or(dispatcher.posted() == 0, |own| own.post() == post);
        let handler = handler.as_mut().filter(|_| is_on_duty)?;
        let (now, parallel) = (Instant::now(), dispatcher.posted() > 1);
        // The thread that is woken takes this CPU, so other faults are left to other handlers.
        let most_faults = if parallel && idle { 1 } else { usize::MAX };
        let mut progressed = !handler.wakes().is_empty();
        if !progressed {
            let fault = self.own.and_then(|own| {
                own.inbox
                    .take()
                    .or_else(|| (most_faults == 1).then(|| dispatcher.read_fault(own))?)
            });
            handler.accept(fault.as_slice(), now);
            let more_faults = if most_faults == 1 { 0 } else { most_faults };
            progressed = handler.round(scope, now, more_faults)
                || fault.is_some()
                || handler.catch_up(scope, now);
        }
        let count = most_faults.min(handler.wakes().len());
        self.wakes.extend(handler.wakes().drain(..count));
        let owes = handler.owes();
        state.owes.store(owes, Relaxed);
        state.is_busy.store(handler.is_busy(), Relaxed);
        self.watch.clear();
        let orphans_sleep = if rank == 0 { self.finish_orphans(scope, now) } else { Duration::MAX };
        if progressed {
            self.progressed_at = now;
        }
        let spin = match (owes, idle) {
            (true, false) => NORMAL_SPIN,
            (true, true) => IDLE_SPIN,
            (false, true) if parallel => PARALLEL_SPIN,
            (false, _) => Duration::ZERO,
        };
        let stays_up = progressed || !self.wakes.is_empty() || now - self.progressed_at < spin;
        (!stays_up).then(|| handler.arm(&mut self.watch, now).min(orphans_sleep))
    }

    /// Finishes what the handlers without a thread have in hand. Gives the longest sleep that they allow.
    fn finish_orphans(&mut self, scope: Scope<'_>, now: Instant) -> Duration {
        let (dispatcher, mut sleep) = (self.dispatcher, Duration::MAX);
        if !(dispatcher.has_orphans.load(SeqCst) && dispatcher.has_orphans.swap(false, SeqCst)) {
            return sleep;
        }
        let mut finish = |handler: &mut FaultHandler| {
            handler.round(scope, now, 0);
            self.wakes.append(handler.wakes());
            (!handler.rest(scope)).then(|| handler.arm(&mut self.watch, now))
        };
        for state in dispatcher.paging.handlers.iter().skip(dispatcher.posted().max(1)) {
            // Its old thread may still be inside.
            let needs = state
                .handler
                .try_lock()
                .map_or(Some(DEAF_SLEEP), |mut it| it.as_mut().and_then(&mut finish));
            state.owes.store(needs.is_some(), Relaxed);
            if let Some(longest) = needs {
                dispatcher.has_orphans.store(true, SeqCst);
                sleep = sleep.min(longest);
            }
        }
        sleep
    }
}

impl FaultDispatcher {
    /// Reads one fault for `own`, and passes it on if the handler on its thread's CPU is awake.
    ///
    /// Whoever serves a thread from another CPU is the first to be free for its next fault. So without
    /// this, two handlers go on serving each other's threads, at twice the cost.
    fn read_fault(&self, own: &PinnedHandler) -> Option<Fault> {
        let mut buffer = [Fault::default()];
        let faults = self.kernel.read_faults(&mut buffer);
        let &fault =
            faults.unwrap_or_else(|errno| report::kernel_refused("read faults", errno)).first()?;
        let follows = |it: &&PinnedHandler| it.follows.load(Relaxed) == fault.thread;
        let is_passed_on = !follows(&own)
            && self.pinned.iter().find(follows).is_some_and(|it| it.inbox.offer(fault));
        (!is_passed_on).then_some(fault)
    }

    /// The life of the pinned thread at `index`.
    pub fn run_pinned(&'static self, index: usize) -> ! {
        let own = &self.pinned[index];
        own.thread.store(thread::current_id(), Relaxed);
        let mut work = HandlerLoop::new(self, Some(own));
        while let Some(post) =
            own.await_post(|fault| _ = self.kernel.wake(Run::covering(fault.address, 1).extent()))
        {
            if !self.relieving.load(SeqCst) {
                own.take_place(post, self.placement);
            }
            // On its thread's CPU a lone handler is preempted at each wake-up, and resumes with a fault
            // waiting. So having had to sleep is the sign that the thread has moved.
            if work.step(Some(post)) && self.posted() == 1 && own.post() == Some(post) {
                own.obliged.store(true, Relaxed);
                if let Ok(mut roster) = self.roster.try_lock()
                    && matches!(roster.load, FaultLoad::Solo(_))
                    && own.post() == Some(post)
                {
                    self.follow(&mut roster, Instant::now());
                }
                own.obliged.store(false, Relaxed);
            }
        }
        registry::retire()
    }
}
