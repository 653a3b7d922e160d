//! The jobs among the samples, in words and as JSON.

use super::sample::Sample;
use super::view::bar;
use crate::job::words::{self, rounded};
use farmem_job::Overview;
use serde_json::Value;

/// The samples by job. Those of no job are one group.
pub(super) fn groups(samples: &[Sample]) -> impl Iterator<Item = &[Sample]> {
    samples.chunk_by(|a, b| a.program.job_id() == b.program.job_id())
}

fn overview(group: &[Sample]) -> Option<Overview> {
    let mut overview = group[0].program.job.as_ref()?.overview();
    // A job of small processes is seldom measured.
    if overview.faults == 0 {
        overview.local =
            overview.local.max(group.iter().map(|it| it.local_bytes).max().unwrap_or(0));
        overview.peak_total = overview.peak_total.max(overview.local);
    }
    Some(overview)
}

/// How the job of `group` is going. Empty if that is no job.
pub(super) fn lines(group: &[Sample]) -> Vec<String> {
    let Some(overview) = overview(group) else { return Vec::new() };
    let first = &group[0].program;
    let leader = first.job.as_ref().map_or(first.pid, |job| job.leader());
    let mut lines =
        vec![format!("Job {leader} ({}), under {}", first.name, words::limit(&overview))];
    let mut add = |label: &str, text: String| lines.push(format!("  {label:<9} {text}"));
    let (local, unpageable) = (rounded(overview.local), rounded(overview.unpageable));
    let bar = overview.limit.map_or(String::new(), |(bytes, _)| bar(overview.local, bytes) + " ");
    add("in RAM", format!("{bar}{local}; {unpageable} cannot be paged"));
    add("peak use", rounded(overview.peak_total));
    if overview.peak_far.total() == 0 {
        add("moved out", "nothing: the job fits".into());
    } else {
        add("moved out", words::places(overview.far));
        let (now, ever) = (overview.stalled_percent_now, overview.stalled_percent());
        add(
            "stalled",
            format!("waiting for memory {now}% of the time now, {ever}% since the start"),
        );
    }
    let notes = words::better_limits(&overview).into_iter().chain(words::out_of_reach(&overview));
    lines.extend(notes.map(|note| format!("  {note}")));
    lines
}

pub(super) fn json(group: &[Sample]) -> Option<Value> {
    let mut object = words::json(&overview(group)?);
    object["id"] = group[0].program.job_id().into();
    object["pids"] = group.iter().map(|sample| sample.program.pid).collect();
    Some(object)
}
