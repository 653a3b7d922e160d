//! Which planners a process's handlers get.

use crate::{recording, tape};
use farmem_pager::{Pager, Planner, VictimPlanner};

/// Whether faults must be served in one order, and so by one handler.
pub fn is_serial() -> bool {
    tape::is_on() || recording::is_on()
}

/// The planner of a new handler. Call on one of the pager's threads.
pub fn planner(pager: &'static Pager) -> Box<dyn Planner> {
    if tape::is_on() { Box::new(tape::Driver::start(pager)) } else { Box::new(()) }
}

pub fn victim_planner() -> Option<&'static dyn VictimPlanner> {
    tape::is_on().then_some(&tape::Victims)
}
