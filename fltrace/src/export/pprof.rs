//! pprof's `profile.proto`: one sample for each stack, thread and kind of fault.

use std::collections::BTreeMap;
use std::io::{self, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::protobuf::Message;
use crate::analysis::Profile;
use crate::interner::Interner;
use crate::output::events::{Totals, events};
use crate::output::headline;
use crate::trace::{Kind, kind_name};

/// The fields of a `Profile`.
const SAMPLE_TYPE: u64 = 1;
const SAMPLE: u64 = 2;
const MAPPING: u64 = 3;
const LOCATION: u64 = 4;
const FUNCTION: u64 = 5;
const STRING: u64 = 6;
const DURATION_NS: u64 = 10;
const COMMENT: u64 = 13;
const DEFAULT_SAMPLE_TYPE: u64 = 14;

const MEASURES: [(&str, &str); 3] =
    [("faults", "count"), ("trapped", "count"), ("stalled", "nanoseconds")];

pub fn write(out: &mut dyn Write, profile: &Profile) -> io::Result<()> {
    let mut samples = BTreeMap::<_, Totals>::new();
    for event in events(profile) {
        let key = (event.stack, event.pid, event.fault.thread, event.fault.kind as usize);
        *samples.entry(key).or_default() += event.totals;
    }

    let headline = headline(profile);
    let (mut message, mut strings) = (Message::default(), Interner::default());
    let mut text = |string| strings.number(string) as u64;
    text("");
    for (name, unit) in MEASURES {
        message.bytes(SAMPLE_TYPE, &Message::of(&[(1, text(name)), (2, text(unit))]).0);
    }
    message.number(DEFAULT_SAMPLE_TYPE, text(MEASURES[0].0));
    message.number(DURATION_NS, profile.trace.duration_ns());
    message.number(COMMENT, text(&headline));
    // One mapping, which says that its functions, files and lines need no looking up.
    let program = text(profile.trace.command.first().map_or("", String::as_str));
    message
        .bytes(MAPPING, &Message::of(&[(1, 1), (5, program), (7, 1), (8, 1), (9, 1), (10, 1)]).0);

    let (mut functions, mut locations) = (Interner::default(), Interner::default());
    for ((stack, pid, thread, kind), totals) in samples {
        let frames = profile.stacks[stack].frames.iter().map(|frame| {
            let (file, line) = frame.line.as_ref().map_or(("", 0), |it| (&it.file, it.number));
            let function = 1 + functions.number((text(&frame.function), text(file))) as u64;
            1 + locations.number((function, line)) as u64
        });
        let mut sample = Message::default();
        sample.numbers(1, frames);
        sample.numbers(2, [totals.faults, totals.trapped, totals.stalled_ns]);
        for label in [
            [(1, text("kind")), (2, text(kind_name(Kind::ALL[kind])))],
            [(1, text("pid")), (3, pid.into())],
            [(1, text("thread")), (3, thread.into())],
        ] {
            sample.bytes(3, &Message::of(&label).0);
        }
        message.bytes(SAMPLE, &sample.0);
    }
    for (id, (function, line)) in (1..).zip(locations.into_values()) {
        let mut location = Message::of(&[(1, id), (2, 1)]);
        location.bytes(4, &Message::of(&[(1, function), (2, line.into())]).0);
        message.bytes(LOCATION, &location.0);
    }
    for (id, (name, file)) in (1..).zip(functions.into_values()) {
        message.bytes(FUNCTION, &Message::of(&[(1, id), (2, name), (3, name), (4, file)]).0);
    }
    for string in strings.into_values() {
        message.bytes(STRING, string.as_bytes());
    }
    let mut gzip = GzEncoder::new(out, Compression::default());
    gzip.write_all(&message.0)?;
    gzip.try_finish()
}
