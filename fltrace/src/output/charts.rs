//! Bar charts of faults over time, and of misses by budget.

use std::fmt::{self, Write};

use farmem_settings::size;

use super::flame::legend;
use super::{colour, count, percent};
use crate::analysis::Profile;
use crate::trace::{Kind, kind_name};

const SLICES: usize = 160;
const HINTED: (&str, &str) = ("hinted", "#b8bec6");
const BARS_PIXELS: f64 = 130.0;
/// Where the bars stand.
const FLOOR_Y: f64 = 160.0;
const LABEL_Y: f64 = FLOOR_Y + 15.0;

fn open(out: &mut String, id: &str, label: &str) -> fmt::Result {
    writeln!(
        out,
        r#"<svg id="{id}" role="img" aria-label="{label}" width="100%" height="180" font-size="12">"#
    )?;
    writeln!(out, r##"<rect y="{FLOOR_Y}" width="100%" height="1" fill="#667"/>"##)
}

/// Faults in each slice of time: by kind, and then the hinted ones.
fn slices(profile: &Profile, slice_ns: u64) -> Vec<[u64; 5]> {
    let mut slices = vec![[0; 5]; SLICES];
    let slice =
        |time_ns: u64| usize::try_from(time_ns / slice_ns).unwrap_or(SLICES).min(SLICES - 1);
    for (fault, &absorbed) in profile.trace.faults().zip(profile.absorbed.iter().flatten()) {
        slices[slice(fault.time_ns)][fault.kind as usize] += 1 + u64::from(absorbed);
    }
    for miss in profile.trace.hint_misses() {
        slices[slice(miss.time_ns)][Kind::ALL.len()] += 1;
    }
    slices
}

pub fn timeline(out: &mut String, profile: &Profile) -> fmt::Result {
    let slice_ns = profile.trace.duration_ns().div_ceil(SLICES as u64).max(1);
    let slices = slices(profile, slice_ns);
    let peak = slices.iter().map(|slice| slice.iter().sum()).fold(1, u64::max);
    let series: Vec<_> =
        Kind::ALL.map(|kind| (kind_name(kind), colour(kind))).into_iter().chain([HINTED]).collect();
    let (width, seconds) =
        (100.0 / SLICES as f64, |slices: usize| slices as f64 * slice_ns as f64 / 1e9);
    open(out, "timeline", "Faults over time")?;
    legend(out, 0, series.iter().copied())?;
    for (index, slice) in slices.iter().enumerate() {
        let (x, mut y) = (index as f64 * width, FLOOR_Y);
        for (&faults, (name, colour)) in
            slice.iter().zip(&series).filter(|&(&faults, _)| faults > 0)
        {
            let height = BARS_PIXELS * faults as f64 / peak as f64;
            y -= height;
            write!(
                out,
                r#"<rect class="bar" x="{x:.3}%" y="{y:.2}" width="{width}%" height="{height:.2}" fill="{colour}">"#
            )?;
            writeln!(
                out,
                "<title>{:.3} s: {} {name}</title></rect>",
                seconds(index),
                count(faults)
            )?;
        }
    }
    for (quarter, anchor) in ["start", "middle", "middle", "middle", "end"].into_iter().enumerate()
    {
        let time = seconds(quarter * SLICES / 4);
        writeln!(
            out,
            r#"<text x="{}%" y="{LABEL_Y}" text-anchor="{anchor}">{time:.2} s</text>"#,
            25 * quarter
        )?;
    }
    let rate = count(peak.saturating_mul(1_000_000_000) / slice_ns);
    writeln!(out, r#"<text x="100%" y="14" text-anchor="end">peak: {rate} faults/s</text></svg>"#)
}

pub fn budgets(out: &mut String, profile: &Profile) -> fmt::Result {
    open(out, "budgets", "Estimated misses by budget")?;
    let width = 100.0 / profile.curve.len() as f64;
    for (index, point) in profile.curve.iter().enumerate() {
        let (middle, height) = ((index as f64 + 0.5) * width, BARS_PIXELS * point.ratio);
        let (x, y, fill) = (middle - 0.3 * width, FLOOR_Y - height, colour(Kind::Read));
        write!(
            out,
            r#"<rect class="bar" x="{x:.3}%" y="{y:.2}" width="{:.3}%" height="{height:.2}" fill="{fill}">"#,
            0.6 * width
        )?;
        writeln!(out, "<title>{} pages fetched</title></rect>", count(point.misses))?;
        for (y, label) in
            [(y - 5.0, percent(point.ratio)), (LABEL_Y, size::display(point.local_bytes))]
        {
            writeln!(
                out,
                r#"<text x="{middle:.3}%" y="{y:.2}" text-anchor="middle">{label}</text>"#
            )?;
        }
    }
    writeln!(out, "</svg>")
}
