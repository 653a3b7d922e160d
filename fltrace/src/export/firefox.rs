//! The Firefox Profiler's processed format: a sample for each trap, which weighs its faults.

use std::io::{self, Write};

use fxprof_processed_profile::{
    CategoryColor, CpuDelta, Frame, FrameFlags, FrameInfo, Profile as Processed,
    ReferenceTimestamp, SamplingInterval, Timestamp,
};
use rustc_hash::FxHashMap;

use crate::analysis::Profile;
use crate::output::events::events;
use crate::output::{flame, headline};
use crate::trace::{Kind, kind_name};

/// By kind, as near as the viewer has to those of the flame graph.
const COLOURS: [CategoryColor; 4] =
    [CategoryColor::Blue, CategoryColor::Orange, CategoryColor::Purple, CategoryColor::Green];

pub fn write(out: &mut dyn Write, profile: &Profile) -> io::Result<()> {
    // A trace does not know the date.
    let date = ReferenceTimestamp::from_millis_since_unix_epoch(0.0);
    let mut processed = Processed::new(&headline(profile), date, SamplingInterval::from_millis(1));
    processed.set_symbolicated(true);
    let categories =
        Kind::ALL.map(|it| processed.add_category(kind_name(it), COLOURS[it as usize]));
    let name = profile.trace.command.first().map_or("", |it| it.rsplit('/').next().unwrap_or(it));
    let start = Timestamp::from_nanos_since_reference(0);
    let (mut processes, mut threads, mut stacks) =
        (FxHashMap::default(), FxHashMap::default(), FxHashMap::default());
    for event in events(profile) {
        let (pid, id, kind) = (event.pid, event.fault.thread, event.fault.kind as usize);
        let process =
            *processes.entry(pid).or_insert_with(|| processed.add_process(name, pid, start));
        let thread = *threads.entry((pid, id)).or_insert_with(|| {
            let thread = processed.add_thread(process, id, start, id == pid);
            processed.set_thread_name(thread, &format!("{name} {id}"));
            processed.add_initial_visible_thread(thread);
            thread
        });
        let stack = *stacks.entry((pid, id, event.stack, kind)).or_insert_with(|| {
            let frame = |name| FrameInfo {
                frame: Frame::Label(processed.intern_string(name)),
                category_pair: categories[kind].into(),
                flags: FrameFlags::empty(),
            };
            let frames: Vec<_> = flame::names(&profile.stacks[event.stack]).map(frame).collect();
            processed.intern_stack_frames(thread, frames.into_iter())
        });
        let time = Timestamp::from_nanos_since_reference(event.fault.time_ns);
        let weight = event.totals.faults.try_into().unwrap_or(i32::MAX);
        processed.add_sample(thread, time, stack, CpuDelta::ZERO, weight);
    }
    if threads.is_empty() {
        // The viewer refuses a profile without threads.
        let process = processed.add_process(name, 0, start);
        processed.add_thread(process, 0, start, true);
    }
    Ok(serde_json::to_writer(out, &processed)?)
}
