//! The bar chart of misses by budget.

use std::fmt::{self, Write};

use farmem_settings::size;

use super::{colour, count, percent};
use crate::analysis::Profile;
use crate::trace::Kind;

const BARS_PIXELS: f64 = 80.0;
/// Where the bars stand.
const FLOOR_Y: f64 = 100.0;
const LABEL_Y: f64 = FLOOR_Y + 15.0;

pub fn budgets(out: &mut String, profile: &Profile) -> fmt::Result {
    writeln!(
        out,
        r##"<svg id="budgets" role="img" aria-label="Estimated misses by budget" width="100%" height="120" font-size="12">
<rect y="{FLOOR_Y}" width="100%" height="1" fill="#667"/>"##
    )?;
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
