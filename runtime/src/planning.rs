//! Which planners a process's handlers get.

use crate::host::setup::Setup;
use crate::{hinted, recording, runahead, tape};
use farmem_pager::{Pager, Planner, VictimPlanner};

/// Whether faults must be served in one order, and so by one handler.
pub fn is_serial() -> bool {
    tape::is_on() || recording::is_on()
}

/// Call as each pager starts, before it has a handler.
pub fn pager_started(setup: &'static Setup, pager: &'static Pager) {
    if setup.job_settings.runahead && setup.settings.readahead {
        let may_use_perf = setup.job_settings.perf && recording::allows_perf();
        let found = runahead::Setup { may_use_perf, rseq: setup.rseq };
        runahead::start(found, pager, &hinted::RUNTIME, setup.statistics_file.as_ref());
    }
}

/// The planner of a new handler. Call on one of the pager's threads.
pub fn planner(pager: &'static Pager) -> Box<dyn Planner> {
    let usual = match runahead::current() {
        Some(runahead) if !recording::is_on() => runahead.planner(),
        _ => Box::new(()),
    };
    if tape::is_on() { Box::new(tape::Driver::start(pager, usual)) } else { usual }
}

pub fn victim_planner() -> Option<&'static dyn VictimPlanner> {
    tape::is_on().then_some(&tape::Victims)
}

/// How a recording learns which faults runahead would have spared.
pub fn foresight() -> Option<recording::Foresight> {
    let mut rehearsal = runahead::Rehearsal::new(runahead::current()?);
    Some(Box::new(move |fault, memory| rehearsal.foresaw(fault, memory)))
}
