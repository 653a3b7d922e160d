use crate::machine::*;
use farmem_tape::*;
use std::fs;
use std::path::{Path, PathBuf};

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples").join(name)
}

/// What the samples were recorded from.
fn sample_program() -> Vec<Touch> {
    on_main((0..900).map(|i| i * 7 % 300))
}

#[test]
fn version_1_files_stay_readable() {
    let trace = Trace::open(&sample("v1.trace")).unwrap();
    let again = Recording::new(&sample_program(), 16).trace;
    assert_eq!((&trace.program, trace.microset_pages, trace.accesses()), (&program(), 16, 900));
    assert!(trace.microsets().eq(again.microsets()));

    let tape = Tape::open(&sample("v1.tape")).unwrap();
    assert_eq!((tape.check_program(&program()), tape.budget_bytes), (Ok(()), 128 * 4096));
    let counts = replay(tape, 128, &sample_program());
    assert!(counts.blocking == 0 && counts.fetched > 300, "{counts:?}");
}

fn with_bytes<T>(bytes: &[u8], open: impl Fn(&Path) -> Result<T>) -> Result<T> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    open(file.path())
}

#[test]
fn every_truncation_is_called_that() {
    let [trace, tape] = ["v1.trace", "v1.tape"].map(|name| fs::read(sample(name)).unwrap());
    let traces = (1..trace.len()).map(|length| with_bytes(&trace[..length], Trace::open).err());
    let tapes = (1..tape.len()).map(|length| with_bytes(&tape[..length], Tape::open).err());
    for error in traces.chain(tapes) {
        assert!(error.as_ref().is_some_and(|e| e.cause.ends_with("is truncated")), "{error:?}");
    }
}

#[test]
fn damage_to_any_byte_of_a_trace_is_noticed() {
    let trace = fs::read(sample("v1.trace")).unwrap();
    for index in 0..trace.len() {
        let mut damaged = trace.clone();
        damaged[index] ^= 1 << (index % 8);
        let read = |path: &Path| Trace::open(path)?.microsets().collect::<Result<Vec<_>>>();
        assert!(with_bytes(&damaged, read).is_err(), "byte {index}");
    }
}

#[test]
fn foreign_files_are_named_for_what_they_are() {
    let cause = |bytes: &[u8]| with_bytes(bytes, Tape::open).unwrap_err().cause;
    let mut newer = fs::read(sample("v1.tape")).unwrap();
    newer[8] = 2;
    assert!(cause(&newer).contains("format version 2"));
    assert!(cause(b"\x1f\x8b\x08").ends_with("is compressed"));
    assert!(cause(b"FLTRACE\0\x01\0\0\0").contains("is from fltrace"));
    for converted in [&b"FMTAPE\n\x01\0\0\0\x01"[..], b"FMTAPE\r\r\n\x01\0\0\0"] {
        assert!(cause(converted).ends_with("line ends changed"));
    }
    assert!(cause(b"").ends_with("is empty"));
    assert!(cause(b"hello").ends_with("is not a farmem tape"));
    assert!(cause(&fs::read(sample("v1.trace")).unwrap()).ends_with("is a trace, not a tape"));
    assert!(Tape::open(&sample("")).unwrap_err().cause.contains("not a regular file"));
}

#[test]
fn a_tape_knows_its_program() {
    let tape = Tape::open(&sample("v1.tape")).unwrap();
    let cause = |name: &str| {
        tape.check_program(&Program { name: name.into(), fingerprint: 8 }).unwrap_err().cause
    };
    assert!(cause("model").ends_with("another build of model"));
    assert!(cause("sort").ends_with("another program: model, not sort"));
}

#[test]
fn sealing_keeps_the_whole_microsets_of_a_cut_trace() {
    let trace = fs::read(sample("v1.trace")).unwrap();
    let seal = |length| with_bytes(&trace[..length], |path| Trace::seal(path, "run.sh")).unwrap();
    let (whole, cut) = (seal(trace.len()), seal(trace.len() / 2));
    assert_eq!((whole.accesses(), whole.command.as_str()), (900, "run.sh"));
    assert!((400..450).contains(&cut.accesses()) && cut.microsets().all(|set| set.is_ok()));
}
