//! Signs that a program is not oblivious: that its order of pages may differ from run to run.

use crate::{Page, Result, Trace};
use rustc_hash::FxHashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use twox_hash::XxHash3_64;

/// The names that an executable imports stand near its start.
const IMPORTS_BYTES: u64 = 256 << 10;
/// A comparison samples longer traces, to keep about this many touches.
const COMPARED_TOUCHES: u64 = 1 << 20;
/// Regularity is judged by at most this many microsets.
const JUDGED_MICROSETS: usize = 100;
/// A touch is regular if it lies this near to one of so many before it.
const NEAR_PAGES: u64 = 8;
const NEAR_TOUCHES: usize = 16;

/// What hands out work to whichever thread is free, if the `executable` calls for such a thing.
/// `omp_schedule` is the value of `OMP_SCHEDULE`.
pub fn dynamic_scheduler(executable: &Path, omp_schedule: &str) -> Option<&'static str> {
    let mut start = Vec::new();
    File::open(executable).ok()?.take(IMPORTS_BYTES).read_to_end(&mut start).ok()?;
    let is_static = omp_schedule.to_ascii_lowercase().contains("static");
    start.split(|&byte| byte == 0).find_map(|name| {
        let in_loop = |ending: &[u8]| name.starts_with(b"GOMP_loop_") && name.ends_with(ending);
        let is_dynamic = in_loop(b"_dynamic_next") || in_loop(b"_guided_next");
        let is_chosen_later =
            in_loop(b"_runtime_next") || name.starts_with(b"__kmpc_dispatch_next");
        match name {
            _ if is_dynamic || is_chosen_later && !is_static => Some("OpenMP's dynamic schedule"),
            b"GOMP_task" | b"__kmpc_omp_task" => Some("OpenMP's tasks"),
            _ => name.starts_with(b"libtbb.so").then_some("TBB"),
        }
    })
}

impl Trace {
    /// The share of its touches that follow neither a scan nor a stride, first touches aside.
    pub fn irregular_share(&self) -> Result<f64> {
        let (mut irregular, mut all) = (0u64, 0u64);
        for index in (0..self.microsets.len()).step_by(self.microsets.len() / JUDGED_MICROSETS + 1)
        {
            let set = self.read(index)?;
            for touches in set.windows(NEAR_TOUCHES + 1).filter(|it| !it[NEAR_TOUCHES].fresh) {
                let back = |steps: usize| touches[NEAR_TOUCHES - steps].page.0;
                let is_near = (1..=NEAR_TOUCHES).any(|it| back(0).abs_diff(back(it)) <= NEAR_PAGES);
                let is_strided = (1..=NEAR_TOUCHES / 2)
                    .any(|it| (back(0) + back(2 * it)).abs_diff(2 * back(it)) <= 1);
                irregular += u64::from(!is_near && !is_strided);
                all += 1;
            }
        }
        Ok(irregular as f64 / all.max(1) as f64)
    }

    /// The share of the touches that both traces have: by one thread, after one page, of another.
    pub fn likeness(&self, other: &Self) -> Result<f64> {
        let one_in = self.accesses().max(other.accesses()) / COMPARED_TOUCHES + 1;
        let mut counts = FxHashMap::<u64, [u64; 2]>::default();
        for (side, trace) in [self, other].into_iter().enumerate() {
            // The two may number their mappings differently.
            let name = |page: Page| {
                let mapping = trace.mappings.get(page.mapping());
                let [thread, pages, nth] =
                    mapping.map_or([0; 3], |it| [it.thread.0.into(), it.pages, it.nth.into()]);
                [thread, pages, nth, page.offset() as u64].map(u64::to_le_bytes)
            };
            for microset in trace.microsets() {
                let (thread, set) = microset?;
                for pair in set.windows(2) {
                    let names = [name(pair[0].page), name(pair[1].page)];
                    let bytes = names.as_flattened().as_flattened();
                    let hash = XxHash3_64::oneshot_with_seed(thread.0.into(), bytes);
                    if hash.is_multiple_of(one_in) {
                        counts.entry(hash).or_default()[side] += 1;
                    }
                }
            }
        }
        let sum = |of: fn(&[u64; 2]) -> u64| counts.values().map(of).sum::<u64>();
        let (shared, most) = (sum(|it| it[0].min(it[1])), sum(|it| it[0]).max(sum(|it| it[1])));
        Ok(if most == 0 { 1.0 } else { shared as f64 / most as f64 })
    }
}
