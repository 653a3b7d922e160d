//! The pager's own threads.
//!
//! | Module | Its job |
//! |---|---|
//! | `load` | Noticing which threads fault, and where they run |
//! | `dispatcher` | Giving each handler a thread and a CPU to match |
//! | `pinned` | The threads that are so placed |
//! | `control` | The thread that serves faults otherwise, and watches over the others |
//! | `handler_loop` | One thread's work on a handler |
//! | `supply` | The thread that may wait for the store |

mod control;
mod dispatcher;
mod handler_loop;
mod load;
mod pinned;
mod supply;

use crate::address_space::{FRAMES_REUSABLE, GATE, PAGES};
use crate::host::setup::Setup;
use crate::host::{private_table, threads};
use crate::job::JobBudget;
use crate::paging::{HandlerState, Paging};
use crate::statistics::Statistics;
use crate::{planning, recording};
use dispatcher::FaultDispatcher;
use farmem_pager::{
    Config, FaultingThreads, HintWorkers, Lanes, Ledger, Linux, MAX_HANDLERS, Pager,
};
use farmem_settings::status::THREAD_NAME;
use farmem_store::{Connection, Heir, LaneKind};
use farmem_sys::descriptors::{self, Sheltered};
use farmem_sys::{report, thread};
use farmem_uffd::{Features, Uffd};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, OnceLock};

/// What a forked child's pager starts from.
pub struct Inheritance {
    pub heir: Box<dyn Heir>,
    pub ledger: &'static Ledger,
    pub features: Features,
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// Starts the threads that serve `uffd`. They begin once the address space is unlocked.
pub fn start(
    setup: &'static Setup,
    uffd: &Sheltered,
    inheritance: Option<Inheritance>,
) -> &'static Paging {
    let started = Arc::new(OnceLock::new());
    let (report_back, uffd) = (Arc::clone(&started), uffd.as_raw_fd());
    let spawned = threads::spawn(setup, THREAD_NAME, move || {
        setup.placement.apply(0);
        thread::shorten_time_slice();
        let dispatcher = prepare(setup, uffd, inheritance);
        let spawn = |name, life: Box<dyn FnOnce() + Send>| {
            threads::spawn(setup, name, move || {
                descriptors::enter_private_table();
                life();
            })
        };
        // All are started now, because `pthread_create` takes locks that a faulting thread may hold
        // later. They only add speed, so a limit on threads may refuse them.
        let has_supplier = spawn(c"farmem-supply", Box::new(|| dispatcher.supply())).is_ok();
        for index in 0..dispatcher.pinned.len() {
            let _ = spawn(c"farmem-handler", Box::new(move || dispatcher.run_pinned(index)));
        }
        report_back.get_or_init(|| dispatcher.paging);
        dispatcher.control(has_supplier)
    });
    spawned.unwrap_or_else(|errno| report::kernel_refused("start the pager's thread", errno));
    started.wait()
}

/// The order of start-up, on the control thread.
fn prepare(
    setup: &'static Setup,
    programs_uffd: RawFd,
    inheritance: Option<Inheritance>,
) -> &'static FaultDispatcher {
    private_table::enter();
    // SAFETY: the private table has a copy of the descriptor, under the same number.
    let uffd = unsafe { BorrowedFd::borrow_raw(programs_uffd) }
        .try_clone_to_owned()
        .and_then(Sheltered::new);
    let uffd =
        uffd.unwrap_or_else(|error| report::kernel_refused("duplicate the userfaultfd", error));
    let (settings, embedded, inherits) =
        (&setup.settings, setup.is_embedded(), inheritance.is_some());
    let cpus = setup.placement.cpus.count().clamp(1, MAX_HANDLERS);
    let (connection, ledger, features) = match inheritance {
        Some(Inheritance { heir, ledger, features }) => (heir.inherit(), ledger, features),
        None => {
            let ledger = leak(Ledger::new(&PAGES, settings, cpus, embedded));
            (setup.connect(), ledger, Features::probe(Uffd::new(uffd.as_fd())))
        }
    };
    let Connection { store, lane } = connection.unwrap_or_else(|error| report::fatal(error));

    let statistics = leak(Statistics::new(setup.statistics_file.as_ref(), settings.local_bytes));
    let budget = leak(JobBudget::new(statistics));
    let observer = leak(supply::Events::default());
    let config = Config {
        settings,
        embedded,
        budget,
        observer,
        victim_planner: planning::victim_planner(),
        status: statistics.status,
        gate: &GATE,
        frames_reusable: &FRAMES_REUSABLE,
    };
    let pager = leak(Pager::new(config, features, store, ledger));
    if inherits {
        pager.descend();
    }
    budget.serve(pager);
    planning::pager_started(setup, pager);
    recording::pager_started(statistics.status, planning::foresight);

    let handlers = if planning::is_serial() { 1 } else { cpus };
    let paging = leak(Paging {
        pager,
        hints: leak(HintWorkers::new(pager, 2 * cpus)),
        threads: leak(FaultingThreads::new(pager)),
        handlers: std::iter::repeat_with(HandlerState::default).take(handlers).collect(),
        statistics,
        wakeup: &observer.wakeup,
        private_uffd: (thread::current_id(), uffd.as_raw_fd()),
    });
    let memory = settings.readahead.then(|| File::open("/proc/thread-self/mem").ok()).flatten();
    let kernel = Linux::new(uffd, pager.features.process_madvise, memory);
    let dispatcher = leak(FaultDispatcher::new(paging, observer, &setup.placement, kernel));
    dispatcher
        .add_handler(Lanes::new(lane, LaneKind::Bulk))
        .unwrap_or_else(|errno| report::out_of_memory(errno));
    dispatcher
}
