//! The whole report as one page that needs no network.

use std::fmt::{self, Write};

use super::{Escaped, charts, colour, count, headline, page_data, percent, summary};
use crate::analysis::{Profile, Site};
use crate::trace::{Kind, kind_name};

const STYLE: &str = include_str!("../../assets/report.css");
const SORTER: &str = include_str!("../../assets/page/table.js");
/// The controls, and the places of the timeline and the flame graph.
const EXPLORER: &str = include_str!("../../assets/page/explorer.html");
const EXPLORER_SCRIPT: &str = concat!(
    include_str!("../../assets/page/selection.js"),
    include_str!("../../assets/page/controls.js"),
    include_str!("../../assets/page/timeline.js"),
    include_str!("../../assets/page/stacks.js"),
    include_str!("../../assets/page/sites.js"),
);
/// More rows make the page slow, and each of them is a trifle.
const MAX_SITES: usize = 1000;
const OPEN_EXCERPTS: usize = 3;

pub fn write(out: &mut String, profile: &Profile) -> fmt::Result {
    let headline = headline(profile);
    let title = Escaped(&headline);
    writeln!(
        out,
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<title>fltrace: {title}</title><style>{STYLE}</style></head><body>
<h1>Faults of {title}</h1><p>{}</p>"#,
        Escaped(&summary(profile).join(" "))
    )?;
    for warning in &profile.warnings {
        writeln!(out, r#"<p class="warning">{}</p>"#, Escaped(warning))?;
    }
    if !profile.curve.is_empty() {
        writeln!(
            out,
            "<h2>Miss ratio at other budgets <small>estimated, against the recorded run</small></h2>"
        )?;
        charts::budgets(out, profile)?;
    }
    writeln!(out, "<section>{}", EXPLORER.replace("MEASURES", &measures(profile)))?;
    sites(out, profile)?;
    writeln!(out, "</section>")?;
    hints(out, profile)?;
    writeln!(
        out,
        r#"<script id="data" type="application/json">{}</script>
<script>
{EXPLORER_SCRIPT}{SORTER}</script></body></html>"#,
        page_data::json(profile)
    )
}

/// What the page can weigh by. It starts with the first.
fn measures(profile: &Profile) -> String {
    let has_stalls = profile.trace.faults().any(|fault| fault.stalled_ns > 0);
    let all = [("stalled", "By time stalled"), ("faults", "By faults"), ("trapped", "By traps")];
    let option =
        |(value, name): &(&str, &str)| format!(r#"<option value="{value}">{name}</option>"#);
    all[usize::from(!has_stalls)..].iter().map(option).collect()
}

fn open_table(out: &mut String, id: &str, headings: &[(&str, &str)]) -> fmt::Result {
    write!(out, r#"<table id="{id}"><thead><tr>"#)?;
    for (heading, class) in headings {
        write!(out, r#"<th class="{class}"><button>{heading}</button></th>"#)?;
    }
    writeln!(out, "</tr></thead><tbody>")
}

fn number_cell(out: &mut String, value: impl fmt::Display, text: &str) -> fmt::Result {
    write!(out, r#"<td class="number" data-key="{value}">{text}</td>"#)
}

fn sites(out: &mut String, profile: &Profile) -> fmt::Result {
    let cut = if profile.sites.len() > MAX_SITES {
        format!("the first {MAX_SITES}; ")
    } else {
        String::new()
    };
    writeln!(out, "<h2>Sites <small>{cut}click a heading to sort</small></h2>")?;
    let numbers =
        ["Share", "Cumulative", "Faults", "Trapped", "Stalled"].map(|heading| (heading, "number"));
    open_table(out, "sites", &[&numbers[..], &[("Kind and pattern", ""), ("Site", "")]].concat())?;
    for (rank, site) in profile.sites.iter().take(MAX_SITES).enumerate() {
        write!(out, "<tr>")?;
        for share in [site.share, site.cumulative] {
            number_cell(out, share, &percent(share))?;
        }
        for faults in [site.faults, site.trapped] {
            number_cell(out, faults, &count(faults))?;
        }
        // The script fills this in, and keeps all five to the selection.
        number_cell(out, 0, "")?;
        kinds_cell(out, site)?;
        site_cell(out, site, rank < OPEN_EXCERPTS.min(profile.covering_sites()))?;
        writeln!(out, "</tr>")?;
    }
    writeln!(
        out,
        r#"</tbody></table><p id="none" hidden>No site is in the selection.</p><button id="more" hidden></button>"#
    )
}

fn kinds_cell(out: &mut String, site: &Site) -> fmt::Result {
    write!(out, r#"<td data-key="{}"><div class="kinds">"#, site.pattern)?;
    for (kind, faults) in Kind::ALL.into_iter().zip(site.by_kind).filter(|&(_, faults)| faults > 0)
    {
        let (colour, name) = (colour(kind), kind_name(kind));
        write!(
            out,
            r#"<span style="flex:{faults};background:{colour}" title="{name}: {}"></span>"#,
            count(faults)
        )?;
    }
    let coverage = site.coverage().map(|it| format!("; {it}")).unwrap_or_default();
    write!(out, "</div><span>{}{coverage}</span></td>", site.pattern)
}

fn site_cell(out: &mut String, site: &Site, open: bool) -> fmt::Result {
    let (frame, open) = (&site.frame, if open { " open" } else { "" });
    let (location, file) =
        (Escaped(&frame.location), frame.line.as_ref().map_or("", |line| &line.file));
    write!(
        out,
        r#"<td data-key="{location}"><details{open}><summary><b title="{}">{location}</b>"#,
        Escaped(file)
    )?;
    let functions =
        [("in", frame.line.as_ref().map(|_| &frame.function)), ("inside", site.callee.as_ref())];
    for (relation, function) in
        functions.into_iter().filter_map(|(relation, function)| Some((relation, function?)))
    {
        write!(out, " {relation} <code>{}</code>", Escaped(function))?;
    }
    write!(out, "</summary><pre>")?;
    for (number, text) in &site.excerpt.lines {
        let faults = frame.line.as_ref().is_some_and(|line| line.number == *number);
        let tag = if faults { "mark" } else { "span" };
        write!(out, r#"<{tag} data-line="{number}">{}</{tag}>"#, Escaped(text))?;
    }
    for line in site.advice_lines() {
        write!(out, r#"<ins data-line="">{}</ins>"#, Escaped(&line))?;
    }
    write!(out, "</pre></details></td>")
}

fn hints(out: &mut String, profile: &Profile) -> fmt::Result {
    if profile.hints.is_empty() {
        return Ok(());
    }
    writeln!(out, "<h2>Hints in the program</h2>")?;
    open_table(out, "hints", &[("Misses caught", "number"), ("Hint", "")])?;
    for (line, misses) in &profile.hints {
        write!(out, "<tr>")?;
        number_cell(
            out,
            misses,
            &if *misses == 0 { "never missed, or not reached".to_owned() } else { count(*misses) },
        )?;
        writeln!(
            out,
            r#"<td data-key="{0}:{1}">{0}:{1}</td></tr>"#,
            Escaped(&line.file),
            line.number
        )?;
    }
    writeln!(out, "</tbody></table>")
}
