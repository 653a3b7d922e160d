//! Stored traces stay readable, and no bytes make the reader or a report panic.

use std::mem::offset_of;

use farmem_fltrace_record::format::{HEADER_BYTES, Header};

use super::{Kind, Line, Trace};
use crate::analysis::{Lookup, Profile};
use crate::output::{flame, html, json, text};

const VERSION_1: &[u8] = include_bytes!("../../samples/version-1.fltrace");

fn report_every_way(mut trace: Trace) {
    // Whatever libc this machine has must not be loaded each time.
    for module in &mut trace.modules {
        (module.path, module.build_id) = ("/absent".into(), Vec::new());
    }
    let (profile, mut out) = (Profile::new(trace, &Lookup::default()), String::new());
    text::write(&mut out, &profile, None).unwrap();
    html::write(&mut out, &profile).unwrap();
    flame::folded(&mut out, &profile).unwrap();
    json::report(&mut Vec::new(), &profile, None).unwrap();
}

#[test]
fn reads_version_1() {
    let trace = Trace::read(VERSION_1).unwrap();
    assert_eq!(
        (&trace.command[..], trace.header.local_bytes),
        (&["./sample".to_owned()][..], 4 << 20)
    );
    assert!(trace.warnings.is_empty(), "{:?}", trace.warnings);
    assert_eq!(trace.hint_sites, [Line { file: "sample.c".into(), number: 6 }]);
    assert_eq!(trace.hint_misses().filter(|miss| miss.site == Some(0)).count(), 3);
    let read = trace.faults().find(|fault| fault.kind == Kind::Read).unwrap();
    let innermost = trace.stacks[read.stack.unwrap()].frames[0];
    assert!(trace.modules[innermost.module.unwrap()].path.ends_with("sample"));
}

#[test]
fn a_later_version_is_refused_by_number() {
    let mut bytes = VERSION_1.to_vec();
    bytes[offset_of!(Header, version)] = 2;
    assert!(Trace::read(&*bytes).unwrap_err().cause.contains("version 2"));
}

#[test]
fn other_files_are_named_for_what_they_are() {
    for (bytes, phrase) in [
        (&b""[..], "is empty"),
        (b"FLT", "is truncated"),
        (b"FMTRACE\n", "farmem tape record"),
        (b"FMTAPE\r\n", "farmem tape plan"),
        (b"\x1f\x8b\x08", "is compressed\n  fix: unpack"),
    ] {
        let error = Trace::read(bytes).unwrap_err().to_string();
        assert!(error.contains(phrase), "{error}");
    }
}

#[test]
fn a_trace_cut_before_its_faults_does_not_blame_the_budget() {
    let trace = Trace::read(&VERSION_1[..HEADER_BYTES]).unwrap();
    let (profile, mut out) = (Profile::new(trace, &Lookup::default()), String::new());
    text::write(&mut out, &profile, None).unwrap();
    assert!(out.contains("holds no faults") && !out.contains("--local"), "{out}");
    assert!(profile.warnings[0].contains("truncated") && profile.warnings[0].contains("fix:"));
}

#[test]
fn every_prefix_gives_the_faults_before_the_cut() {
    let mut faults = 0;
    for length in (0..VERSION_1.len()).step_by(13) {
        let Ok(trace) = Trace::read(&VERSION_1[..length]) else {
            assert!(length < size_of::<Header>());
            continue;
        };
        assert!(trace.truncated && trace.faults().count() >= faults);
        faults = trace.faults().count();
    }
    assert_eq!(faults, Trace::read(VERSION_1).unwrap().faults().count());
}

#[test]
fn damaged_traces_never_panic() {
    let used = |at: &usize| {
        *at < size_of::<Header>() || (*at >= HEADER_BYTES && VERSION_1[at - 4..=*at] != [0; 5])
    };
    let places: Vec<_> = (0..VERSION_1.len()).filter(used).collect();
    let mut state = 1usize;
    let mut random = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        state >> 33
    };
    let mut readable = 0;
    for _ in 0..500 {
        let mut bytes = VERSION_1.to_vec();
        for _ in 0..20 {
            bytes[places[random() % places.len()]] = [0, 0x7f, 0x80, 0xff][random() % 4];
        }
        readable += Trace::read(&*bytes).map(report_every_way).map_or(0, |()| 1);
    }
    assert!(readable > 400);
}
