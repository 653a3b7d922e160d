//! Checks the accesses of a statement against the recorded faults, and finds which they are of.

use std::ops::Range;

use super::{Event, Evidence, Group, runs};
use crate::analysis::Resolved;
use crate::symbols::Origin;
use crate::syntax::{Access, Language, Parsed, Reach, Reason, Usage};

/// The faults are in blocks that were allocated for the access's own pointer.
const SAME_ALLOCATION: i32 = 8;
/// They fall on the access's offset in every element, or on another.
const SAME_OFFSET: i32 = 3;
/// The compiler gives the instruction the access's column, or that of its user.
const AT_COLUMN: i32 = 3;
const AT_USER: i32 = 1;
/// Such accesses are less likely than a plain one on the line.
const IMPLICIT: i32 = -1;
const ELSEWHERE: i32 = -4;

/// Enough to tell, and quick for a site with millions.
const CHECKED_FAULTS: usize = 512;

/// The accesses that fault, each with its faults, and why some faults are of none.
pub fn assign<'a, 'b>(
    evidence: Evidence<'a>,
    file: &Parsed,
    groups: &[Group<'a>],
    found: &'b [Vec<Access>],
) -> (Vec<(&'b Access, Vec<Event<'a>>)>, Option<Reason>) {
    let best: Vec<_> =
        groups.iter().zip(found).map(|(group, found)| best(evidence, file, group, found)).collect();
    let spans = |accesses: &[&Access]| Vec::from_iter(accesses.iter().map(|it| it.span.clone()));
    let (mut matched, mut reason): (Vec<(&Access, Vec<Event>)>, _) = (Vec::new(), None);
    for (index, (group, tied)) in groups.iter().zip(&best).enumerate() {
        // Where as many instructions as accesses are alike, all of the accesses fault.
        let alike =
            |others: &[Vec<&Access>]| others.iter().filter(|it| spans(it) == spans(tied)).count();
        let is_taken = |it: &Access| best.iter().any(|other| spans(other) == [it.span.clone()]);
        let left: Vec<_> =
            tied.iter().copied().filter(|it| tied.len() == 1 || !is_taken(it)).collect();
        let access = match (&tied[..], &left[..]) {
            ([], _) => Err(unmatched(group, &found[index])),
            ([first, ..], []) => Ok(*first),
            _ if alike(&best) >= left.len() => Ok(left[alike(&best[..index]) % left.len()]),
            _ => Err(left.iter().find_map(|it| it.plan.clone().err()).unwrap_or_else(|| {
                format!("the faults do not tell which of {} accesses they are of", left.len())
            })),
        };
        match access {
            Ok(access) => match matched.iter_mut().find(|it| it.0.span == access.span) {
                Some((_, events)) => events.extend(&group.events),
                None => matched.push((access, group.events.clone())),
            },
            Err(why) => reason = reason.or(Some(why)),
        }
    }
    matched.iter_mut().for_each(|it| it.1.sort_by_key(|event| (event.process, event.index)));
    (matched, reason)
}

fn unmatched(group: &Group, found: &[Access]) -> Reason {
    match library(group.stack) {
        Some(function) => {
            format!("the faults are inside `{function}`, at addresses that the line does not show")
        }
        None if found.iter().all(|access| access.feeds) => {
            "the line shows no access that a hint could name".into()
        }
        None => "no address on the line fits the recorded faults".into(),
    }
}

/// The function, inlined or not, that the site called and that faulted.
fn library(stack: &Resolved) -> Option<&str> {
    let function = &stack.frames[stack.charged.checked_sub(1)?].function;
    if function.starts_with("farmem_") {
        return Some("malloc");
    }
    let head = function.split('(').next().unwrap_or(function);
    // Without its class and the arguments of templates, which can fill a screen.
    Some(
        head.rsplit("::")
            .next()
            .filter(|it| !it.contains(['<', '>']))
            .or(head.split('<').next())
            .filter(|it| !it.is_empty())
            .unwrap_or("a library"),
    )
}

/// The accesses that fit `group` best.
fn best<'b>(
    evidence: Evidence,
    file: &Parsed,
    group: &Group,
    found: &'b [Access],
) -> Vec<&'b Access> {
    let frame = group.stack.site_frame();
    let at = frame.line.as_ref().and_then(|line| file.offset(line.number, frame.column));
    let holds = |span: &Range<usize>| at.is_some_and(|at| span.contains(&at));
    let least = |span: fn(&Access) -> &Range<usize>| {
        found.iter().map(span).filter(|it| holds(it)).map(Range::len).min()
    };
    let (nearest, nearest_user) = (least(|it| &it.span), least(|it| &it.user));
    let scored = found.iter().filter_map(|access| {
        let position = match () {
            () if holds(&access.span) && Some(access.span.len()) == nearest => AT_COLUMN,
            () if holds(&access.user) && Some(access.user.len()) == nearest_user => AT_USER,
            () => 0,
        };
        // Rust inlines the standard library into every index, so only a real call counts there.
        let is_inside = match file.language {
            Language::Rust => group.stack.callee().is_some(),
            _ => group.stack.charged > 0,
        };
        let can_be_inside = access.reach != Reach::Value && (at.is_none() || holds(&access.user));
        (!is_inside || can_be_inside).then_some(())?;
        Some((position + fit(evidence, file, group, access)?, access))
    });
    let scored: Vec<_> = scored.collect();
    let top = scored.iter().map(|it| it.0).max();
    scored.into_iter().filter(|it| Some(it.0) == top).map(|it| it.1).collect()
}

/// How well `access` fits the faults, or `None` if they cannot be its own.
fn fit(evidence: Evidence, file: &Parsed, group: &Group, access: &Access) -> Option<i32> {
    let (layout, first) = (&access.layout, group.events.first()?);
    let sample = || group.events.iter().step_by(group.events.len().div_ceil(CHECKED_FAULTS));
    let mostly = |holds: &dyn Fn(&Event) -> bool| {
        10 * sample().filter(|it| holds(it)).count() >= 9 * sample().count()
    };
    let goes_that_way = match access.usage {
        Usage::Read => !first.fault.write,
        // A bit-field is read before it is written.
        Usage::Write => first.fault.write || layout.width.is_none() && access.reach == Reach::Value,
        Usage::Update => true,
    };
    let is_aligned = |width: u64| mostly(&|it| it.fault.address.is_multiple_of(width.min(8)));
    let is_too_small =
        |it: &Event| evidence.object(it).is_some_and(|it| Some(it.bytes) <= layout.offset);
    let allocation = allocation(evidence, file, first, access)?;
    if layout.fixed || !goes_that_way || mostly(&is_too_small) {
        return None;
    }
    if access.reach == Reach::Scan && !runs::is_sequential(&group.events) {
        return None;
    }
    let mut score = allocation;
    if let (Some(bytes), Some(offset), Some(width)) =
        (layout.element_bytes, layout.offset, layout.width)
        && bytes > width
    {
        let within = |it: &Event| {
            let start = evidence.object(it).map(|it| it.address).filter(|&start| start != 0)?;
            Some(it.fault.address.checked_sub(start)? % bytes)
        };
        if mostly(&|it| {
            within(it).is_some_and(|at| (offset..offset.saturating_add(width)).contains(&at))
        }) {
            score += SAME_OFFSET;
        } else if within(first).is_some() && mostly(&|it| within(it) == within(first)) {
            score -= SAME_OFFSET;
        }
    }
    // A packed struct may be the cause, but else it is another access.
    if layout.width.is_some_and(|width| !is_aligned(width)) {
        score -= SAME_OFFSET;
    }
    let is_elsewhere = access.feeds || access.reach == Reach::Scan;
    Some(
        score
            + if layout.implicit { IMPLICIT } else { 0 }
            + if is_elsewhere { ELSEWHERE } else { 0 },
    )
}

/// Compares where the faulting block was allocated with where the pointer of `access` is set.
fn allocation(evidence: Evidence, file: &Parsed, event: &Event, access: &Access) -> Option<i32> {
    let Some(stack) = evidence.object(event).and_then(|it| it.stack).map(|it| &evidence.stacks[it])
    else {
        return Some(0);
    };
    let name = file.path.file_name().unwrap_or_default();
    let calls = stack.frames.iter().filter_map(|frame| {
        let line = frame
            .line
            .as_ref()
            .filter(|it| std::path::Path::new(&it.file).file_name() == Some(name))?;
        Some((line.number, file.offset(line.number, frame.column)))
    });
    let calls: Vec<_> = calls.collect();
    let spans = || access.definitions.iter().map(|it| &it.span);
    let is_on_line = |span: &Range<usize>, line| {
        (file.line_at(span.start)..=file.line_at(span.end)).contains(&line)
    };
    let is_at = |span: &Range<usize>, &(line, at): &(u32, Option<usize>)| {
        at.map_or_else(|| is_on_line(span, line), |at| span.contains(&at))
    };
    if spans().any(|span| calls.iter().any(|call| is_at(span, call))) {
        return Some(SAME_ALLOCATION);
    }
    let is_known =
        stack.site_frame().origin == Origin::Application && stack.site_frame().line.is_some();
    let has_its_own = spans().count() > 0 && access.definitions.iter().all(|it| it.allocates);
    (!(is_known && has_its_own)).then_some(0)
}
