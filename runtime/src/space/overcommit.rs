//! Which sizes a program may ask for.
//!
//! By default the kernel refuses one writable mapping that is larger than RAM and swap, and a `fork`
//! of a process that has one. Far memory is there to be larger, so managed mappings are made with
//! `MAP_NORESERVE`, which exempts them for life. The same test is made here with a higher bound.

use super::regions::Traits;
use crate::host::setup;
use farmem_pages::PAGE_BYTES;
use farmem_sys::{report, shield};
use farmem_uffd::sys::{self, Errno};

/// The bound is this many times the machine's RAM and swap, within the two sizes below.
const MACHINES: usize = 16;
pub(super) const LEAST_BOUND_BYTES: usize = 1 << 40;
/// What one process can keep far.
const MOST_BOUND_BYTES: usize = 16 << 40;

/// Values of `vm.overcommit_memory`.
const ALWAYS: u8 = b'1';
const NEVER: u8 = b'2';

/// Whether one request for `bytes` of writable memory must fail.
#[inline]
pub fn is_absurd(bytes: usize) -> bool {
    bytes > LEAST_BOUND_BYTES && exceeds_bound(bytes)
}

#[cold]
fn exceeds_bound(bytes: usize) -> bool {
    let is_off = setup::is_read() && setup::current().is_none();
    !is_off && shield::run(move || bytes > bound_bytes() && mode() != Some(ALWAYS))
}

fn bound_bytes() -> usize {
    // SAFETY: zeros are a valid `sysinfo`, which the call fills.
    let machine = unsafe {
        let mut machine: libc::sysinfo = std::mem::zeroed();
        let _ = sys::call(libc::SYS_sysinfo, [&raw mut machine as usize]);
        machine
    };
    let bytes: usize =
        crate::fit((machine.totalram + machine.totalswap) * u64::from(machine.mem_unit));
    (MACHINES * bytes).clamp(LEAST_BOUND_BYTES, MOST_BOUND_BYTES).max(bytes)
}

fn mode() -> Option<u8> {
    std::fs::read("/proc/sys/vm/overcommit_memory").ok()?.first().copied()
}

/// Refuses to let a mapping with these `traits` gain an absurd number of `pages`.
pub(super) fn check(pages: usize, traits: Traits) -> sys::Result<()> {
    let counts = traits.protection & libc::PROT_WRITE != 0 && !traits.unreserved;
    if counts && is_absurd(pages * PAGE_BYTES) { Err(Errno(libc::ENOMEM)) } else { Ok(()) }
}

/// Says why far memory is of no help, if the kernel's strict accounting may be behind `errno`.
#[cold]
pub(super) fn explain(errno: Errno) {
    if errno.0 == libc::ENOMEM && mode() == Some(NEVER) {
        report::warn_once!(
            "the kernel refused memory, and with vm.overcommit_memory=2 it counts far memory as if \
             it were local\n  fix: set vm.overcommit_kbytes to the size of all heaps, or \
             vm.overcommit_memory to 0"
        );
    }
}
