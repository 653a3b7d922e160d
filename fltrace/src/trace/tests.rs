//! Stored traces stay readable, and no bytes make the reader or a report panic.

use std::mem::offset_of;

use farmem_fltrace_record::format::{CHUNK_BYTES, HEADER_BYTES, Header};

use super::{Kind, Line, Trace};
use crate::analysis::{Lookup, Profile};
use crate::export::Format;
use crate::output::{flame, html, json, text};

const VERSION_1: &[u8] = include_bytes!("../../samples/version-1.fltrace");
const VERSION_2: &[u8] = include_bytes!("../../samples/version-2.fltrace");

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
    Format::Pprof.write(&mut Vec::new(), &profile).unwrap();
    Format::Firefox.write(&mut Vec::new(), &profile).unwrap();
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
fn reads_version_2() {
    let trace = Trace::read(VERSION_2).unwrap();
    assert!(trace.warnings.is_empty(), "{:?}", trace.warnings);
    assert_eq!((trace.header.version, &*trace.command[2]), (2, "sample.py"));
    let read = trace.faults().filter(|fault| fault.kind == Kind::Read).filter(|fault| {
        let frames = &trace.stacks[fault.stack.unwrap()].frames;
        let mut scripts = frames.iter().filter_map(|it| trace.modules[it.module?].script.as_ref());
        scripts
            .next()
            .is_some_and(|it| (&*it.function, it.line, it.columns) == ("look", 3, (12, 21)))
    });
    assert_eq!(read.filter(|fault| fault.stalled_ns > 0).count(), 3);
    report_every_way(trace);
}

#[test]
fn a_changed_bit_is_noticed_or_changes_nothing() {
    let contents = |trace: &Trace| {
        let Header { local_bytes, duration_ns, sample, wait_status, .. } = trace.header;
        let header = (local_bytes, duration_ns, sample, wait_status);
        let faults: Vec<_> =
            trace.faults().map(|it| (it.time_ns, it.address, it.stalled_ns)).collect();
        (header, trace.command.clone(), trace.modules.clone(), trace.stacks.clone(), faults)
    };
    let whole = Trace::read(VERSION_2).unwrap();
    let heads = (0..100).chain(HEADER_BYTES - 8..HEADER_BYTES + 12);
    let mut noticed = 0;
    for at in heads.chain((HEADER_BYTES..VERSION_2.len()).step_by(101)) {
        let mut bytes = VERSION_2.to_vec();
        bytes[at] ^= 1 << (at % 8);
        match Trace::read(&*bytes) {
            Ok(trace) if trace.warnings.is_empty() => assert!(contents(&trace) == contents(&whole)),
            Ok(trace) if at >= HEADER_BYTES + 12 && at % CHUNK_BYTES > HEADER_BYTES + 12 => {
                assert!(trace.warnings[0].contains("is damaged"), "{:?}", trace.warnings);
                assert!(trace.faults().count() + 1 >= whole.faults().count(), "one record is lost");
                noticed += 1;
            }
            _ => {}
        }
    }
    assert!(noticed > 100, "{noticed}");
}

#[test]
fn damage_to_the_header_and_a_blank_chunk_are_named() {
    for (at, byte) in [(offset_of!(Header, local_bytes), 9), (offset_of!(Header, version), 1)] {
        let mut bytes = VERSION_2.to_vec();
        bytes[at] = byte;
        assert!(Trace::read(&*bytes).unwrap_err().cause.contains("fails its checksum"));
    }
    let (header, chunks) = VERSION_2.split_at(HEADER_BYTES);
    let blank = Trace::read(&*[header, &[0; CHUNK_BYTES], chunks].concat()).unwrap();
    assert!(blank.warnings[0].contains("the first at byte 4096"), "{:?}", blank.warnings);
}

#[test]
fn a_later_version_is_refused_by_number() {
    let mut bytes = VERSION_1.to_vec();
    bytes[offset_of!(Header, version)] = 3;
    assert!(Trace::read(&*bytes).unwrap_err().cause.contains("version 3"));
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
    for (sample, step) in [(VERSION_1, 13), (VERSION_2, 499)] {
        let mut faults = 0;
        for length in (0..sample.len()).step_by(step) {
            let Ok(trace) = Trace::read(&sample[..length]) else {
                assert!(length < size_of::<Header>());
                continue;
            };
            assert!(trace.truncated && trace.faults().count() >= faults);
            faults = trace.faults().count();
        }
        assert_eq!(faults, Trace::read(sample).unwrap().faults().count());
    }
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
