//! A job's figures in plain words, and as JSON.

use farmem_job::{Overview, Places};
use farmem_settings::size;
use serde_json::{Value, json};

/// To the nearest MiB: nothing here is known better.
pub(crate) fn rounded(bytes: u64) -> String {
    size::display(if bytes < 1 << 20 { bytes } else { bytes.saturating_add(1 << 19) >> 20 << 20 })
}

/// Such as `120 MiB compressed in RAM, 30 MiB on the disk`.
pub(crate) fn places(far: Places) -> String {
    let all = [
        (far.compressed, "compressed in RAM"),
        (far.servers, "on servers"),
        (far.disk, "on the disk"),
    ];
    let used = all.iter().filter(|(bytes, _)| *bytes > 0);
    let parts: Vec<_> = used.map(|(bytes, place)| format!("{} {place}", rounded(*bytes))).collect();
    if parts.is_empty() { "nothing".into() } else { parts.join(", ") }
}

pub(crate) fn limit(overview: &Overview) -> String {
    match overview.limit {
        Some((bytes, source)) => format!("a limit of {} ({})", rounded(bytes), source.phrase()),
        None => "a budget for each process".into(),
    }
}

pub(crate) fn better_limits(overview: &Overview) -> Option<String> {
    let (half, all) = overview.better_limits?;
    Some(format!(
        "stalls would about halve at a limit of {}, and vanish at {}",
        rounded(half),
        rounded(all)
    ))
}

pub(crate) fn out_of_reach(overview: &Overview) -> Option<String> {
    match overview.programs_out_of_reach {
        0 => None,
        1 => Some("1 program was out of reach, so its memory stayed in RAM".into()),
        count => Some(format!("{count} programs were out of reach, so their memory stayed in RAM")),
    }
}

/// What `--summary` prints.
pub(super) fn summary(overview: &Overview) -> String {
    let peak = rounded(overview.peak_total);
    let mut lines = vec![format!("peak use was {peak}, under {}", limit(overview))];
    if overview.peak_far.total() > 0 {
        let (local, unpageable) = (rounded(overview.peak_local), rounded(overview.peak_unpageable));
        lines.push(format!("in RAM: at most {local}, of which {unpageable} could not be paged"));
        lines.push(format!("moved out: at most {}", places(overview.peak_far)));
        let (percent, seconds) = (overview.stalled_percent(), overview.elapsed_ms as f64 / 1000.0);
        lines.push(format!("stalled, waiting for memory: {percent}% of {seconds:.1} s"));
        lines.extend(better_limits(overview));
    } else if overview.programs_managed > 0 && !overview.has_run_out {
        lines.push("the job fitted: nothing was paged, and it never stalled".into());
    }
    lines.extend(out_of_reach(overview));
    if overview.has_run_out {
        lines.push(format!(
            "it ran out of memory: {} could not be paged",
            rounded(overview.peak_unpageable)
        ));
    }
    lines.join("\n  ")
}

/// The figures of this moment, with their names and meanings. Those of the statistics come on top.
pub(super) fn gauges(overview: &Overview) -> [(&'static str, &'static str, u64); 8] {
    [
        ("job_local_bytes", "RAM in use, the page cache aside.", overview.local),
        ("job_unpageable_bytes", "RAM that cannot be paged.", overview.unpageable),
        ("job_promised_bytes", "RAM that processes may use without asking.", overview.charged),
        ("job_compressed_bytes", "Memory in compressed RAM.", overview.far.compressed),
        ("job_server_bytes", "Memory on servers.", overview.far.servers),
        ("job_disk_bytes", "Memory on the disk.", overview.far.disk),
        ("job_members", "Processes with a share of the limit.", overview.members as u64),
        (
            "job_stalled_percent",
            "The share of time stalled just now.",
            overview.stalled_percent_now,
        ),
    ]
}

pub(crate) fn json(overview: &Overview) -> Value {
    let mut object = json!({
        "limit_source": overview.limit.map(|(_, source)| source.name()),
        "programs_managed": overview.programs_managed,
        "programs_out_of_reach": overview.programs_out_of_reach,
    });
    for (name, _, value) in gauges(overview) {
        object[name] = value.into();
    }
    for (figure, value) in overview.figures() {
        object[figure.name()] = value.into();
    }
    object
}
