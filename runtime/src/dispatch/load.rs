//! Noticing which threads take the faults, and where they run.

use farmem_sys::thread;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// Fewer faults than this say nothing.
pub const TELLING_FAULTS: u32 = 12;
/// Threads are served in parallel once faults come this often, and until they are four times rarer.
const BUSY_GAP: Duration = Duration::from_micros(250);
/// The CPU's field in `/proc/PID/task/TID/stat`.
const CPU_FIELD: usize = 39;

/// Who is faulting.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum FaultLoad {
    /// Several threads, now and then.
    #[default]
    Sparse,
    /// One thread takes nearly all the faults.
    Solo(i32),
    /// These threads, all the time.
    Parallel(Vec<i32>),
}

impl FaultLoad {
    /// The threads that are worth following.
    pub fn threads(&self) -> &[i32] {
        match self {
            Self::Sparse => &[],
            Self::Solo(thread) => std::slice::from_ref(thread),
            Self::Parallel(threads) => threads,
        }
    }

    /// The load that follows this one, given each thread's faults during `span`, unless they are too few.
    pub fn next(&self, counts: &[(i32, u32)], span: Duration) -> Option<Self> {
        let total: u32 = counts.iter().map(|&(_, faults)| faults).sum();
        let &(busiest, most) =
            counts.iter().max_by_key(|(_, faults)| faults).filter(|_| total >= TELLING_FAULTS)?;
        // One thread's turn without faults does not end parallel service.
        let patience = if matches!(self, Self::Parallel(_)) { 4 } else { 1 };
        Some(if (total - most) * 8 * patience < total {
            Self::Solo(busiest)
        } else if span <= BUSY_GAP * total * patience {
            Self::Parallel(counts.iter().map(|&(thread, _)| thread).collect())
        } else {
            Self::Sparse
        })
    }
}

/// Looks up where threads last ran, keeping the `stat` files of the latest open.
#[derive(Default)]
pub struct Locator(Vec<(i32, File)>);

impl Locator {
    /// The CPUs of those of `threads` that are alive, each once and with one of its threads.
    pub fn locate(&mut self, threads: &[i32]) -> Vec<(usize, i32)> {
        self.0.retain(|(thread, _)| threads.contains(thread));
        let mut places: Vec<_> =
            threads.iter().filter_map(|&thread| Some((self.cpu_of(thread)?, thread))).collect();
        places.sort_unstable();
        places.dedup_by_key(|(cpu, _)| *cpu);
        places
    }

    fn cpu_of(&mut self, thread: i32) -> Option<usize> {
        let known = self.0.iter().position(|(known, _)| *known == thread);
        let index = known.or_else(|| {
            self.0.push((thread, File::open(format!("/proc/self/task/{thread}/stat")).ok()?));
            Some(self.0.len() - 1)
        })?;
        let mut text = [0; 1024];
        let Ok(length) = self.0[index].1.read_at(&mut text, 0) else {
            self.0.swap_remove(index);
            return None;
        };
        thread::stat_field(&text[..length], CPU_FIELD)
    }
}

/// Whether more threads want to run than the machine has CPUs, the caller included.
pub fn machine_is_busy() -> bool {
    let running = std::fs::read_to_string("/proc/loadavg")
        .ok()
        .and_then(|text| text.split([' ', '/']).nth(3)?.parse::<i64>().ok());
    // SAFETY: the call has no requirements.
    running.is_none_or(|running| running > unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) })
}

#[cfg(test)]
mod tests {
    use super::FaultLoad::*;
    use super::*;
    use farmem_sys::cpus::{self, Cpus};

    #[test]
    fn several_threads_are_followed_only_while_they_fault_often() {
        let [often, middling, seldom] = [10, 500, 5000].map(|gap| Duration::from_micros(64 * gap));
        let (one, two, both) = ([(1, 64)], [(1, 32), (2, 32)], Parallel(vec![1, 2]));
        assert_eq!(Sparse.next(&one, seldom), Some(Solo(1)));
        assert_eq!(both.next(&one, often), Some(Solo(1)));
        assert_eq!(Solo(1).next(&two, often), Some(both.clone()));
        assert_eq!(Sparse.next(&two, middling), Some(Sparse));
        assert_eq!(both.next(&two, middling), Some(both.clone()));
        assert_eq!(both.next(&two, seldom), Some(Sparse));
        assert_eq!(both.next(&[(1, 3)], often), None);
    }

    #[test]
    fn finds_the_cpus_of_living_threads() {
        let cpu = cpus::current();
        assert!(Cpus::only(cpu).confine(0));
        let own = thread::current_id();
        assert_eq!(Locator::default().locate(&[own, i32::MAX]), [(cpu, own)]);
    }
}
