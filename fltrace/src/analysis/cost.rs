//! What a fault costs. The constants are from `docs/performance/hints.md`, "One thread's misses".

use crate::trace::Fault;

/// The way into the kernel, to the pager and back, which a trace cannot time. A hint saves this.
pub const TRAP_NS: u64 = 11_000;
/// A page that a hint fetches alone.
const HINTED_PAGE_NS: u64 = 6_400;
/// A page that read-ahead fetches with others.
const STREAMED_PAGE_NS: u64 = 1_600;
/// What a page costs more once a hint fetches it in the place of read-ahead.
pub const UNBATCHED_NS: u64 = HINTED_PAGE_NS - STREAMED_PAGE_NS;

/// How long `fault` stopped its thread. Where the pager's part is not recorded, it is estimated.
pub fn stalled_ns(fault: &Fault) -> u64 {
    TRAP_NS
        + match fault.stalled_ns {
            0 => HINTED_PAGE_NS + STREAMED_PAGE_NS * u64::from(fault.ahead),
            recorded => recorded.into(),
        }
}
