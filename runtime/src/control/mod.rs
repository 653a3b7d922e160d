//! The pager's own threads, which serve the faults that trap.

mod duty;
mod faulters;
mod peek;
mod prefetch;
mod server;

use crate::ledger::Ledger;
use crate::pager::Pager;
use crate::process::setup::Setup;
use crate::process::threads::{self, Cpus};
use crate::process::{private_table, report};
use crate::statistics::Statistics;
use crate::worker::{CONTROL, Worker};
use crate::{observer, stock};
use farmem_settings::status::THREAD_NAME;
use farmem_store::descriptors::{self, Sheltered};
use farmem_store::{Connection, Heir};
use farmem_uffd::{Features, Uffd};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, OnceLock};

/// What a forked child's pager starts from.
pub struct Inheritance {
    pub heir: Box<dyn Heir>,
    pub ledger: Ledger,
    pub features: Features,
}

/// Starts the threads that serve `uffd`. They begin once the address space is unlocked.
pub fn start(
    setup: &'static Setup,
    uffd: &Sheltered,
    inheritance: Option<Inheritance>,
) -> &'static Pager {
    let started = Arc::new(OnceLock::new());
    let (report_back, uffd) = (Arc::clone(&started), uffd.as_raw_fd());
    let spawned = threads::spawn(setup, THREAD_NAME, move || {
        let cpus = Cpus::allowed().count();
        let has_companions = cpus > 1 && !setup.settings.disabled.companion;
        let companions = if has_companions { cpus.min(duty::MAX_COMPANIONS) } else { 0 };
        let (pager, desk) = prepare(setup, uffd, inheritance, companions);
        // Started now because `pthread_create` takes locks that a faulting thread may hold later.
        // They only add speed, so a limit on threads may refuse them.
        for index in 0..companions {
            let _ = threads::spawn(setup, c"farmem-follow", move || {
                descriptors::enter_private_table();
                desk.companion(index)
            });
        }
        if !pager.is_remote() && cpus > 1 {
            let _ = threads::spawn(setup, c"farmem-stock", move || {
                descriptors::enter_private_table();
                stock::run(pager)
            });
        }
        report_back.get_or_init(|| pager);
        desk.control()
    });
    spawned.unwrap_or_else(|errno| report::kernel_refused("start the pager's thread", errno));
    started.wait()
}

/// The order of start-up, on the control thread.
fn prepare(
    setup: &'static Setup,
    programs_uffd: RawFd,
    inheritance: Option<Inheritance>,
    companions: usize,
) -> (&'static Pager, &'static duty::Desk) {
    private_table::enter();
    // SAFETY: the private table has a copy of the descriptor, under the same number.
    let own_uffd = unsafe { BorrowedFd::borrow_raw(programs_uffd) }
        .try_clone_to_owned()
        .and_then(Sheltered::new);
    let own_uffd =
        own_uffd.unwrap_or_else(|error| report::kernel_refused("duplicate the userfaultfd", error));
    let uffd = Uffd::new(own_uffd.as_fd());
    let (connection, ledger, features) = match inheritance {
        Some(Inheritance { heir, ledger, features }) => (heir.inherit(), ledger, features),
        None => (setup.connect(), Ledger::new(&setup.settings), Features::probe(uffd)),
    };
    let Connection { store, lane } = connection.unwrap_or_else(|error| report::fatal(error));
    let statistics = Statistics::new(setup.statistics_file.as_ref());
    let pager = &*Box::leak(Box::new(Pager::new(
        &setup.settings,
        features,
        store,
        statistics,
        ledger,
        own_uffd.as_raw_fd(),
    )));
    let worker = Worker::new(pager, CONTROL, lane, uffd, usize::MAX)
        .unwrap_or_else(|errno| report::out_of_memory(errno));
    if let Some(observer) = observer::current() {
        observer.pager_started();
    }
    let server = server::Server::new(pager, worker);
    (pager, Box::leak(Box::new(duty::Desk::new(pager, own_uffd, server, companions))))
}
