//! `fltrace diff`: what a change gained and wasted.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::io;

use serde_json::{Value, json};

use super::{count, duration, headline, text};
use crate::analysis::{Profile, Site};

/// Without `--top`, this many functions are shown.
const FUNCTIONS: usize = 10;

/// A total of a profile: its name, its key in JSON, and how it is printed.
type Total = (&'static str, &'static str, fn(&Profile) -> u64, fn(u64) -> String);

const TOTALS: [Total; 5] = [
    ("duration", "duration_ns", |it| it.duration_ns, duration),
    ("stalled in traps", "stalled_ns", |it| it.stalled_ns, duration),
    ("traps", "faults_trapped", |it| it.trapped, count),
    ("misses caught by hints", "faults_hinted", |it| it.hinted, count),
    ("pages fetched", "pages_fetched", |it| it.pages_fetched, count),
];

/// The traps and stalls of one function, before and after.
#[derive(Clone, Copy, Default)]
struct Row {
    trapped: [u64; 2],
    stalled_ns: [u64; 2],
}

/// By function, since an edit moves the lines. The largest change first.
fn functions(profiles: [&Profile; 2], top: Option<usize>) -> Vec<(String, Row)> {
    let mut rows: BTreeMap<String, Row> = BTreeMap::new();
    for (side, profile) in profiles.into_iter().enumerate() {
        for site in &profile.sites {
            let row = rows.entry(function(site)).or_default();
            row.trapped[side] += site.trapped;
            row.stalled_ns[side] += site.stalled_ns;
        }
    }
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|(_, row)| std::cmp::Reverse(row.stalled_ns[0].abs_diff(row.stalled_ns[1])));
    rows.truncate(top.unwrap_or(FUNCTIONS));
    rows
}

/// A site without a symbol counts for its whole module.
fn function(site: &Site) -> String {
    let name = &site.frame.function;
    name.split_once("+0x").map_or_else(|| name.clone(), |(module, _)| format!("[{module}]"))
}

/// Warns of what makes the two runs unlike.
pub fn warning([before, after]: [&Profile; 2]) -> Option<String> {
    (before.trace.header.local_bytes != after.trace.header.local_bytes).then(|| {
        "the traces have different budgets\n  fix: to judge a change alone, record both with the same --local".into()
    })
}

pub fn write(out: &mut String, profiles: [&Profile; 2], top: Option<usize>) -> fmt::Result {
    let [before, after] = profiles;
    writeln!(out, "before: {}\nafter:  {}\n", headline(before), headline(after))?;
    writeln!(out, "{:<24}{:>13}{:>13}{:>10}", "", "before", "after", "change")?;
    for (name, _, total, show) in TOTALS {
        let (old, new) = (total(before), total(after));
        writeln!(out, "{name:<24}{:>13}{:>13}{:>10}", show(old), show(new), change(old, new))?;
    }
    writeln!(out, "\n{}", verdict(before, after))?;
    let rows = functions(profiles, top);
    if !rows.is_empty() {
        writeln!(
            out,
            "\n{:>13}{:>13}{:>15}{:>15}  function",
            "traps before", "after", "stalled before", "after"
        )?;
    }
    for (name, row) in rows {
        let ([old, new], [was, is]) = (row.trapped.map(count), row.stalled_ns.map(duration));
        writeln!(out, "{old:>13}{new:>13}{was:>15}{is:>15}  {}", text::shortened(&name))?;
    }
    text::hints(out, after)
}

fn change(old: u64, new: u64) -> String {
    if old == 0 {
        String::new()
    } else {
        format!("{:+.1}%", 100.0 * (new as f64 / old as f64 - 1.0))
    }
}

fn verdict(before: &Profile, after: &Profile) -> String {
    let traps = count(before.trapped.abs_diff(after.trapped));
    let pages = count(before.pages_fetched.abs_diff(after.pages_fetched));
    let traps = match after.trapped <= before.trapped {
        true => format!("Gained: {traps} fewer traps."),
        false => format!("Lost: {traps} more traps."),
    };
    match after.pages_fetched > before.pages_fetched {
        true => format!("{traps} Wasted: {pages} more pages fetched."),
        false => format!("{traps} Nothing wasted: {pages} fewer pages fetched."),
    }
}

pub fn json(
    out: &mut dyn io::Write,
    profiles: [&Profile; 2],
    top: Option<usize>,
) -> io::Result<()> {
    let totals = |profile| Value::from_iter(TOTALS.map(|(_, key, total, _)| (key, total(profile))));
    let function = |(name, row): (String, Row)| {
        let side = |side: usize| json!({ "trapped": row.trapped[side], "stalled_ns": row.stalled_ns[side] });
        json!({ "function": name, "before": side(0), "after": side(1) })
    };
    let functions =
        Value::from_iter(functions(profiles, top.or(Some(usize::MAX))).into_iter().map(function));
    let report = json!({ "before": totals(profiles[0]), "after": totals(profiles[1]), "functions": functions });
    writeln!(out, "{report:#}")
}
