//! The flame graph as an SVG file, and its folded stacks.
//!
//! Each box is divided by the kinds of the faults under it. Widths are percentages, so the graph
//! fits any window, and each box is an `<svg>` of its own, which clips its label.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::{Escaped, colour, count, headline, percent};
use crate::analysis::{Profile, Resolved};
use crate::trace::{Kind, kind_name};

/// Zooms the graph.
const SCRIPT: &str = include_str!("../../assets/flame.js");
const ROW_PIXELS: usize = 20;
/// The height of the title, and of the legend under it.
const HEADING_PIXELS: usize = 26;
const NARROWEST_SHARE: f64 = 0.0002;
/// The graph is as deep as its frames of this share, and one row more.
const NOTABLE_SHARE: f64 = 0.01;

/// The names on a stack from the outermost in, with the site's line above its function.
pub fn names(stack: &Resolved) -> impl Iterator<Item = &str> {
    let frames = stack.frames.iter().enumerate().rev().flat_map(move |(index, frame)| {
        let line = (index == stack.charged && frame.line.is_some()).then_some(&frame.location);
        [&frame.function].into_iter().chain(line).map(String::as_str)
    });
    stack.cut.then_some("[outer frames missing]").into_iter().chain(frames)
}

/// Lines of `outer;inner;[kind] FAULTS`, as `flamegraph.pl`, inferno and speedscope read them.
pub fn folded(out: &mut String, profile: &Profile) -> fmt::Result {
    let mut lines = BTreeMap::<String, u64>::new();
    for stack in &profile.stacks {
        let path: String = names(stack).map(|name| name.replace([';', '\n'], ",") + ";").collect();
        for (kind, faults) in
            Kind::ALL.into_iter().zip(stack.faults).filter(|&(_, faults)| faults > 0)
        {
            *lines.entry(format!("{path}[{}]", kind_name(kind))).or_default() += faults;
        }
    }
    lines.iter().try_for_each(|(path, faults)| writeln!(out, "{path} {faults}"))
}

/// A file of its own.
pub fn document(out: &mut String, profile: &Profile) -> fmt::Result {
    writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    draw(out, profile, &headline(profile))?;
    writeln!(out, "<script><![CDATA[\n{SCRIPT}]]></script></svg>")
}

#[derive(Default)]
struct Node<'a> {
    faults: [u64; 4],
    children: BTreeMap<&'a str, usize>,
}

struct Placed<'a> {
    name: &'a str,
    faults: [u64; 4],
    depth: usize,
    /// The faults to its left.
    before: u64,
}

fn total(faults: [u64; 4]) -> u64 {
    faults.iter().sum()
}

fn tree(stacks: &[Resolved]) -> Vec<Node<'_>> {
    let mut nodes = vec![Node::default()];
    for stack in stacks {
        let add = |node: &mut Node| {
            node.faults.iter_mut().zip(stack.faults).for_each(|(sum, faults)| *sum += faults)
        };
        let mut at = 0;
        add(&mut nodes[at]);
        for name in names(stack) {
            let next = nodes.len();
            at = *nodes[at].children.entry(name).or_insert(next);
            nodes.resize_with(next.max(at + 1), Node::default);
            add(&mut nodes[at]);
        }
    }
    nodes
}

/// The root first.
fn layout<'a>(nodes: &[Node<'a>]) -> Vec<Placed<'a>> {
    let narrowest = total(nodes[0].faults) as f64 * NARROWEST_SHARE;
    let (mut placed, mut pending) = (Vec::new(), vec![("all", 0, 0, 0)]);
    while let Some((name, node, depth, mut before)) = pending.pop() {
        placed.push(Placed { name, faults: nodes[node].faults, depth, before });
        for (&name, &child) in &nodes[node].children {
            if total(nodes[child].faults) as f64 > narrowest {
                pending.push((name, child, depth + 1, before));
            }
            before += total(nodes[child].faults);
        }
    }
    let notable = total(nodes[0].faults) as f64 * NOTABLE_SHARE;
    let depths = placed.iter().filter(|it| total(it.faults) as f64 >= notable).map(|it| it.depth);
    let deepest = depths.max().unwrap_or(0) + 1;
    placed.retain(|it| it.depth <= deepest);
    placed
}

/// Leaves the outer `<svg>` open.
fn draw(out: &mut String, profile: &Profile, title: &str) -> fmt::Result {
    let boxes = layout(&tree(&profile.stacks));
    let rows = boxes.iter().map(|placed| placed.depth + 1).max().unwrap_or(1);
    let height = 2 * HEADING_PIXELS + rows * ROW_PIXELS;
    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" id="flame" width="100%" height="{height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>"#
    )?;
    writeln!(out, r#"<text x="4" y="17" font-size="15">Faults of {}</text>"#, Escaped(title))?;
    legend(out)?;
    let all = total(boxes[0].faults).max(1) as f64;
    boxes
        .iter()
        .try_for_each(|placed| draw_box(out, placed, all, height - (placed.depth + 1) * ROW_PIXELS))
}

/// The kinds with their colours.
fn legend(out: &mut String) -> fmt::Result {
    let (mut x, y) = (4, HEADING_PIXELS);
    for (name, colour) in Kind::ALL.map(|kind| (kind_name(kind), colour(kind))) {
        write!(out, r#"<rect x="{x}" y="{}" width="12" height="12" fill="{colour}"/>"#, y + 4)?;
        writeln!(out, r#"<text x="{}" y="{}">{name}</text>"#, x + 16, y + 14)?;
        x += 36 + 7 * name.len();
    }
    Ok(())
}

fn draw_box(out: &mut String, placed: &Placed, all: f64, y: usize) -> fmt::Result {
    let (name, faults) = (Escaped(placed.name), total(placed.faults));
    let (x, width) = (100.0 * placed.before as f64 / all, 100.0 * faults as f64 / all);
    write!(
        out,
        r#"<svg class="frame" x="{x:.5}%" y="{y}" width="{width:.5}%" height="{}" cursor="pointer">"#,
        ROW_PIXELS - 1
    )?;
    let kinds = || Kind::ALL.into_iter().zip(placed.faults).filter(|&(_, faults)| faults > 0);
    let details: String =
        kinds().map(|(kind, faults)| format!("\n{}: {}", kind_name(kind), count(faults))).collect();
    write!(
        out,
        "<title>{name}\n{} faults, {}{details}</title>",
        count(faults),
        percent(faults as f64 / all)
    )?;
    let mut left = 0.0;
    for (kind, part) in kinds() {
        write!(
            out,
            r#"<rect x="{left:.2}%" width="100%" height="100%" fill="{}"/>"#,
            colour(kind)
        )?;
        left += 100.0 * part as f64 / faults as f64;
    }
    writeln!(
        out,
        r#"<rect width="1" height="100%" fill="white"/><text x="5" y="14">{name}</text></svg>"#
    )
}
