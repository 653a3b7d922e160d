//! How many connections the kernel's limits leave room for.

#![forbid(unsafe_code)]

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// For listeners, `/metrics`, and the connections that are being turned away.
const SPARE_DESCRIPTORS: u64 = 512;
/// For libraries and heaps, beside one for each GiB that is lent.
const SPARE_MAPPINGS: u64 = 2048;
/// A thread's stack and its stack for signals, each with a guard.
const MAPPINGS_PER_THREAD: u64 = 4;
const USUAL_MAX_MAPPINGS: u64 = 65530;
const SLABS_PER_GIB: u64 = 256;

/// The most connections, and the name of the limit that sets that. Raises the limit on descriptors.
pub fn connections(capacity_slabs: u64) -> (u64, &'static str) {
    let mappings = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    let mappings = mappings.and_then(|it| it.trim().parse().ok()).unwrap_or(USUAL_MAX_MAPPINGS);
    let left = |limit: u64, spare: u64| limit - spare.min(limit / 2);
    let mappings = left(mappings, SPARE_MAPPINGS + capacity_slabs / SLABS_PER_GIB);
    let by_descriptors = (left(raise_descriptor_limit(), SPARE_DESCRIPTORS), "ulimit -n");
    by_descriptors.min((mappings / MAPPINGS_PER_THREAD, "vm.max_map_count"))
}

/// Returns the new limit.
pub fn raise_descriptor_limit() -> u64 {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return u64::MAX };
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
}
