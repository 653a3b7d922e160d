//! One memory limit for all the processes of a job.
//!
//! The processes share an *account*, in a memfd that they inherit. A process with memory worth
//! counting is a [`Member`], and has a slot there that says what it is *charged*:
//!
//! - A member without a pager can fill its mappings faster than anybody could react, so it *claims*
//!   each one in full before the program sees it. When a claim is refused it starts a pager.
//! - A member with a pager is charged its *allowance*, which it raises as its faults need.
//!
//! The charges may add up to the *capacity*: the limit, less a margin, less whatever else the kernel
//! counts against the limit. Some member's [`Agent`] measures that every few milliseconds when room
//! is short, and lowers allowances or asks members to start paging. Any agent can take this over.
//!
//! No total is stored: a member raises its own charge, adds up all the slots, and backs down if the
//! sum is too large. So a process may die at any instruction, and its credit returns with its slot.
//!
//! The crate serves farmem's other crates, and may change with them.

mod account;
mod admission;
mod agent;
mod alarms;
mod cgroup;
mod division;
mod files;
mod history;
mod layout;
mod lease;
mod limits;
mod member;
mod overview;
mod paging;
mod processes;
mod round;
mod survey;
mod tuning;

pub use account::Job;
pub use agent::{Agent, Orders};
pub use limits::{Source, find_limit};
pub use member::Member;
pub use overview::{Overview, Places};
pub use paging::Report;

/// A count of bytes as the account holds it. Differences may be negative.
fn signed(bytes: u64) -> i64 {
    i64::try_from(bytes).unwrap_or(i64::MAX).min(layout::UNLIMITED)
}

fn unsigned(bytes: i64) -> u64 {
    bytes.try_into().unwrap_or(0)
}

/// The monotonic clock, which all processes share.
fn now_ms() -> i64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut time) };
    time.tv_sec * 1000 + time.tv_nsec / 1_000_000
}
