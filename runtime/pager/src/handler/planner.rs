//! The seam for whatever knows more of a program's next pages than its faults show.

use crate::kernel::Scope;
use crate::worker::Worker;
use farmem_uffd::Fault;
use std::time::{Duration, Instant};

/// What a handler is to do about a fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Advice {
    /// Ask again in the next round.
    #[default]
    Wait,
    /// Bring in its page and no other.
    Exact,
    /// Serve it with the usual read-ahead.
    Usual,
}

/// Brings in pages ahead of need, through the handler's worker. Each handler has one of its own.
///
/// Another handler may evict any page at any time, so a planner never loads from the program's memory.
pub trait Planner: Send {
    /// Hears of a fault before it is served.
    fn advise(&mut self, _: &mut Worker, _: Scope<'_>, _: Fault, _now: Instant) -> Advice {
        Advice::Usual
    }

    /// Hears of a fault on a far page that no pattern explains, or on a `marker` of no stream's. The
    /// page's read has been sent, and this handler wakes the thread only afterwards.
    fn look_ahead(&mut self, _: &mut Worker, _: Scope<'_>, _: Fault, _marker: bool) {}

    /// Does whatever is due, once a round. Says whether anything was.
    fn act(&mut self, _: &mut Worker, _: Scope<'_>) -> bool {
        false
    }

    /// The longest that the handler may sleep.
    fn longest_sleep(&self) -> Duration {
        Duration::MAX
    }
}

/// No planner.
impl Planner for () {}
