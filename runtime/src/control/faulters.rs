//! Noticing which threads take the faults, and where they run.

use crate::process::threads;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

const MAX_SCORE: u32 = 32;
const SOLO_SCORE: u32 = 12;
const OTHER_THREAD_PENALTY: u32 = 8;
/// Several threads are followed while this many faults come within `BUSY_SPAN`.
const RECENT: usize = 32;
const BUSY_SPAN: Duration = Duration::from_millis(8);
/// The CPU's field in `/proc/PID/task/TID/stat`.
const CPU_FIELD: usize = 39;

/// Who is faulting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cast {
    /// Several threads, now and then.
    #[default]
    Sparse,
    /// One thread takes nearly all the faults.
    Solo,
    /// Several threads, all the time.
    Ensemble,
}

#[derive(Default)]
pub struct Faulters {
    soloist: i32,
    score: u32,
    recent: [Option<(i32, Instant)>; RECENT],
    faults: usize,
    /// The `stat` files of the threads that were last looked up.
    stats: Vec<(i32, File)>,
}

impl Faulters {
    pub fn note(&mut self, thread: i32, now: Instant) {
        if thread == self.soloist {
            self.score = (self.score + 1).min(MAX_SCORE);
        } else if self.score > OTHER_THREAD_PENALTY {
            self.score -= OTHER_THREAD_PENALTY;
        } else {
            (self.soloist, self.score) = (thread, 0);
        }
        self.recent[self.faults % RECENT] = Some((thread, now));
        self.faults += 1;
    }

    /// Who is faulting, given who was thought to be.
    pub fn cast(&self, before: Cast, now: Instant) -> Cast {
        let oldest = self.recent[self.faults % RECENT];
        // One long round, or one thread's turn without faults, does not end an ensemble.
        let (span, solo_score) = if before == Cast::Ensemble {
            (4 * BUSY_SPAN, MAX_SCORE)
        } else {
            (BUSY_SPAN, SOLO_SCORE)
        };
        if self.score >= solo_score {
            Cast::Solo
        } else if oldest.is_some_and(|(_, at)| now.saturating_duration_since(at) <= span) {
            Cast::Ensemble
        } else {
            Cast::Sparse
        }
    }

    /// Makes the threads prove themselves again.
    pub fn reset(&mut self) {
        (self.score, self.recent) = Default::default();
    }

    /// The CPUs on which the threads of `cast` last ran, or none if there are too many of either.
    pub fn cpus(&mut self, cast: Cast, most_threads: usize, most_cpus: usize) -> Vec<usize> {
        let mut threads = match cast {
            Cast::Sparse => Vec::new(),
            Cast::Solo => vec![self.soloist],
            Cast::Ensemble => self.recent.iter().flatten().map(|&(thread, _)| thread).collect(),
        };
        threads.sort_unstable();
        threads.dedup();
        if threads.len() > most_threads {
            return Vec::new();
        }
        self.stats.retain(|(thread, _)| threads.contains(thread));
        let mut cpus = Vec::new();
        for thread in threads {
            let cpu = self.cpu_of(thread).filter(|cpu| !cpus.contains(cpu));
            cpus.extend(cpu);
            if cpus.len() > most_cpus {
                return Vec::new();
            }
        }
        cpus
    }

    fn cpu_of(&mut self, thread: i32) -> Option<usize> {
        let known = self.stats.iter().position(|(known, _)| *known == thread);
        let index = known.or_else(|| {
            self.stats.push((thread, File::open(format!("/proc/self/task/{thread}/stat")).ok()?));
            Some(self.stats.len() - 1)
        })?;
        let mut text = [0; 1024];
        let Ok(length) = self.stats[index].1.read_at(&mut text, 0) else {
            self.stats.swap_remove(index);
            return None;
        };
        threads::stat_field(&text[..length], CPU_FIELD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::process::threads::{Cpus, current_cpu, current_id};

    /// The cast after faults by `threads` in turn, `gap` apart.
    fn cast_after(threads: &[i32], gap: Duration, before: Cast) -> Cast {
        let (mut faulters, mut now) = (Faulters::default(), Instant::now());
        for &thread in threads.iter().cycle().take(2 * RECENT) {
            now += gap;
            faulters.note(thread, now);
        }
        faulters.cast(before, now)
    }

    #[test]
    fn several_threads_are_followed_only_while_they_fault_often() {
        let [often, middling, seldom] = [10, 500, 5000].map(Duration::from_micros);
        assert_eq!(cast_after(&[1], seldom, Cast::Sparse), Cast::Solo);
        assert_eq!(cast_after(&[1], often, Cast::Ensemble), Cast::Solo);
        assert_eq!(cast_after(&[1, 2], often, Cast::Solo), Cast::Ensemble);
        assert_eq!(cast_after(&[1, 2], middling, Cast::Sparse), Cast::Sparse);
        assert_eq!(cast_after(&[1, 2], middling, Cast::Ensemble), Cast::Ensemble);
        assert_eq!(cast_after(&[1, 2], seldom, Cast::Ensemble), Cast::Sparse);
    }

    #[test]
    fn finds_the_cpus_of_living_threads_unless_they_are_too_many() {
        let (cpu, mut faulters) = (current_cpu(), Faulters::default());
        assert!(Cpus::only(cpu).confine(0));
        [current_id(), i32::MAX].into_iter().for_each(|id| faulters.note(id, Instant::now()));
        assert_eq!(faulters.cpus(Cast::Ensemble, 2, 1), [cpu]);
        assert_eq!(faulters.cpus(Cast::Ensemble, 1, 1), []);
        assert_eq!(faulters.cpus(Cast::Ensemble, 2, 0), []);
    }
}
