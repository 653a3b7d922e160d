//! Repetition and summaries. A figure is a ratio of medians taken side by side in one run.

use std::time::Instant;

/// Measures each case `runs` times, taking turns so that drift falls on all alike.
/// Returns the samples of each case.
pub fn interleaved<C, T>(
    runs: usize,
    cases: &[C],
    mut measure: impl FnMut(&C) -> T,
) -> Vec<Vec<T>> {
    let mut samples: Vec<Vec<T>> = cases.iter().map(|_| Vec::new()).collect();
    for _ in 0..runs {
        for (case, samples) in cases.iter().zip(&mut samples) {
            samples.push(measure(case));
        }
    }
    samples
}

/// The median of each case, measured as by [`interleaved`].
pub fn medians<C>(runs: usize, cases: &[C], measure: impl FnMut(&C) -> f64) -> Vec<f64> {
    interleaved(runs, cases, measure).into_iter().map(median).collect()
}

/// How long `work` takes.
pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn sorted(samples: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut samples = Vec::from_iter(samples);
    assert!(!samples.is_empty(), "nothing was measured");
    samples.sort_by(f64::total_cmp);
    samples
}

/// The middle sample, or the mean of the middle two.
pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let samples = sorted(samples);
    f64::midpoint(samples[(samples.len() - 1) / 2], samples[samples.len() / 2])
}

/// The smallest sample that `percent` of them do not exceed.
pub fn percentile(samples: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let samples = sorted(samples);
    samples[(samples.len() * percent).div_ceil(100).max(1) - 1]
}

/// The mean for ratios.
pub fn geometric_mean(ratios: impl IntoIterator<Item = f64>) -> f64 {
    let ratios = sorted(ratios);
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

/// `value` against `baseline`, as `2.50x`.
pub fn ratio(value: f64, baseline: f64) -> String {
    format!("{:.2}x", value / baseline)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cases_take_turns() {
        let mut clock = 0;
        let samples = interleaved(2, &['a', 'b'], |_| {
            clock += 1;
            clock
        });
        assert_eq!(samples, [[1, 3], [2, 4]]);
    }

    #[test]
    fn summaries_match_their_definitions() {
        assert_eq!(median([9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), 3.0);
        assert_eq!(percentile((1..=200).map(f64::from), 99), 198.0);
        assert!((geometric_mean([2.0, 8.0]) - 4.0).abs() < 1e-12);
    }
}
