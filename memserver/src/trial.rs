//! Whether a local demand lane's thread gains by polling on a CPU of its own.
//!
//! That spares each round trip two context switches. It loses if the thread falls asleep between
//! requests, or somebody else wants the CPU. So it is tried, and kept while it pays.

use std::time::Duration;

const ROUND_TRIP_GAIN: Duration = Duration::from_micros(15);
/// Each page is also sent while the client works.
const PAGE_GAIN: Duration = Duration::from_micros(1);
/// What it costs to be woken on another CPU.
pub const WAKE_UP: Duration = Duration::from_micros(40);
const STAKE: Duration = Duration::from_micros(500);
/// Enough to outlast one time slice of a passing thread.
const MAX_CREDIT: Duration = Duration::from_millis(4);
/// The round trips before a trial. Each failure doubles them.
const MIN_PAUSE: u32 = 32;
const MAX_PAUSE: u32 = 16 << 10;

#[derive(Clone, Copy)]
enum Phase {
    Paused { round_trips_left: u32 },
    On { credit: Duration },
}

pub struct Trial {
    phase: Phase,
    pause: u32,
}

impl Default for Trial {
    fn default() -> Self {
        Self { phase: Phase::Paused { round_trips_left: MIN_PAUSE }, pause: MIN_PAUSE }
    }
}

impl Trial {
    pub fn is_on(&self) -> bool {
        matches!(self.phase, Phase::On { .. })
    }

    /// Records a round trip of `pages`, in which polling elsewhere cost `lost` if it was on.
    pub fn note(&mut self, pages: u32, lost: Duration) {
        let gain = ROUND_TRIP_GAIN + PAGE_GAIN * pages;
        self.phase = match self.phase {
            Phase::Paused { round_trips_left: 1 } => Phase::On { credit: STAKE },
            Phase::Paused { round_trips_left } => {
                Phase::Paused { round_trips_left: round_trips_left - 1 }
            }
            Phase::On { credit } => match (credit + gain).checked_sub(lost) {
                Some(credit) if credit < MAX_CREDIT => Phase::On { credit },
                Some(_) => {
                    self.pause = MIN_PAUSE;
                    Phase::On { credit: MAX_CREDIT }
                }
                None => {
                    self.pause = (2 * self.pause).min(MAX_PAUSE);
                    Phase::Paused { round_trips_left: self.pause }
                }
            },
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIPS: u32 = 100_000;

    /// The percentage of round trips with the trial on, if one in `period` loses `lost`.
    fn percent_on(trial: &mut Trial, period: u32, lost: Duration) -> usize {
        let on = (1..=ROUND_TRIPS).filter(|index| {
            trial.note(1, if index.is_multiple_of(period) { lost } else { Duration::ZERO });
            trial.is_on()
        });
        on.count() * 100 / ROUND_TRIPS as usize
    }

    #[test]
    fn stays_on_through_a_few_sleeps_and_stalls() {
        assert_eq!(percent_on(&mut Trial::default(), 10, WAKE_UP), 99);
        assert_eq!(percent_on(&mut Trial::default(), 1000, Duration::from_millis(3)), 99);
    }

    #[test]
    fn stays_off_while_it_loses_and_returns_afterwards() {
        for (period, lost) in [(1, WAKE_UP), (50, Duration::from_millis(3))] {
            let mut trial = Trial::default();
            assert_eq!(percent_on(&mut trial, period, lost), 0);
            assert!(percent_on(&mut trial, 1, Duration::ZERO) > 80);
        }
    }
}
