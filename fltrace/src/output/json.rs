//! The report, and the faults one by one, for other programs.

use std::io::{self, Write};

use serde_json::{Map, Value, json};

use crate::analysis::{Advice, Data, Pattern, Point, Profile, Site};
use crate::symbols::Frame;
use crate::trace::{Kind, Line, kind_name};

pub fn report(out: &mut dyn Write, profile: &Profile, top: Option<usize>) -> io::Result<()> {
    let trace = &profile.trace;
    let hint = |(line, misses): &(Line, u64)| json!({ "file": line.file, "line": line.number, "misses": misses });
    let point = |point: &Point| json!({ "local_bytes": point.local_bytes, "misses": point.misses, "ratio": point.ratio });
    let sites = profile.sites.iter().take(top.unwrap_or(usize::MAX));
    let report = json!({
        "command": trace.command,
        "local_bytes": trace.header.local_bytes,
        "duration_ns": profile.duration_ns,
        "sample": trace.header.sample,
        "truncated": trace.truncated,
        "warnings": profile.warnings,
        "faults": profile.faults,
        "faults_trapped": profile.trapped,
        "faults_hinted": profile.hinted,
        "stalled_ns": profile.stalled_ns,
        "pages_fetched": profile.pages_fetched,
        "sites_for_95_percent": profile.covering_sites(),
        "sites": Value::from_iter(sites.map(|each| site(profile, each))),
        "hints": Value::from_iter(profile.hints.iter().map(hint)),
        "miss_ratio": Value::from_iter(profile.curve.iter().map(point)),
    });
    writeln!(out, "{report:#}")
}

fn frame(profile: &Profile, frame: &Frame) -> Value {
    json!({
        "file": frame.line.as_ref().map_or("", |line| &line.file),
        "line": frame.line.as_ref().map_or(0, |line| line.number),
        "function": frame.function,
        "module": frame.address.module.map(|index| profile.trace.modules[index].path.to_string_lossy()),
        "offset": frame.address.offset,
    })
}

fn site(profile: &Profile, site: &Site) -> Value {
    let mut object = frame(profile, &site.frame);
    let kinds =
        Kind::ALL.map(|kind| (kind_name(kind).to_owned(), site.by_kind[kind as usize].into()));
    let pattern = match site.pattern {
        Pattern::Forward(_) => "forward",
        Pattern::Backward(_) => "backward",
        Pattern::Strided(_) => "strided",
        Pattern::Random => "random",
    };
    let first = site.patch().and_then(|patch| patch.hints.first());
    let hint = json!({
        "text": site.hint_above().unwrap_or_default(),
        "mut": first.is_some_and(|hint| hint.write),
        "rdahead": first.map_or(0, |hint| hint.rdahead),
        "seq": first.is_some_and(|hint| hint.seq),
    });
    let data = |data: &Data| {
        let site = data.frame.as_ref().map(|it| frame(profile, it));
        json!({ "allocated_at": site, "bytes": data.bytes, "share": data.share })
    };
    let fields = [
        ("faults", site.faults.into()),
        ("trapped", site.trapped.into()),
        ("runahead", site.runahead.into()),
        ("share", site.share.into()),
        ("cumulative", site.cumulative.into()),
        ("kinds", Map::from_iter(kinds).into()),
        ("inside", site.callee.clone().into()),
        ("source", site.source().map(str::trim).into()),
        ("pattern", pattern.into()),
        ("stalled_ns", site.stalled_ns.into()),
        ("data", site.data.iter().map(data).collect()),
        ("hint", hint),
        ("advice", advice(&site.advice)),
    ];
    for (key, value) in fields {
        object[key] = value;
    }
    object
}

fn advice(advice: &Advice) -> Value {
    let patch = match advice {
        Advice::Leave(reason) => {
            return json!({ "action": "leave", "gain_ns": 0, "reason": reason });
        }
        Advice::Words(words) => return json!({ "action": "edit", "gain_ns": 0, "reason": words }),
        Advice::Patch(patch) => patch,
    };
    let hints = Value::from_iter(patch.hints.iter().map(|hint| {
        json!({ "code": hint.text, "mut": hint.write, "size": hint.size, "rdahead": hint.rdahead, "seq": hint.seq })
    }));
    let change =
        patch.change().map(|it| json!({ "line": it.line, "before": it.before, "after": it.after }));
    json!({ "action": "patch", "gain_ns": patch.gain_ns, "hints": hints, "change": change })
}

/// One object a line for each fault that trapped, process by process.
pub fn faults(out: &mut dyn Write, profile: &Profile) -> io::Result<()> {
    let stack_text = |frames: &[_]| {
        Value::from_iter(frames.iter().map(|each: &std::rc::Rc<_>| frame(profile, each)))
            .to_string()
    };
    let stacks: Vec<_> = profile.stacks.iter().map(|stack| stack_text(&stack.frames)).collect();
    for (process, absorbed) in profile.trace.processes.iter().zip(&profile.absorbed) {
        for (fault, absorbed) in process.faults.iter().zip(absorbed) {
            let (pid, thread, time_ns, address) =
                (process.pid, fault.thread, fault.time_ns, fault.address);
            let (kind, system_call) = (kind_name(fault.kind), fault.in_system_call);
            let (stack, cut) = fault
                .stack
                .map_or(("null", false), |index| (&stacks[index], profile.stacks[index].cut));
            write!(
                out,
                r#"{{"pid":{pid},"thread":{thread},"time_ns":{time_ns},"address":{address},"kind":"{kind}","#
            )?;
            writeln!(
                out,
                r#""system_call":{system_call},"absorbed":{absorbed},"stalled_ns":{},"cut":{cut},"stack":{stack}}}"#,
                fault.stalled_ns
            )?;
        }
    }
    Ok(())
}
