//! Turns records into a [`Trace`], and the numbers of each process into those of the whole.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use farmem_fltrace_record::format::{self, Chunk, Frame, Record};
use rustc_hash::FxHashMap;
use zerocopy::FromBytes;

use super::{
    Address, Fault, Header, HintMiss, Kind, Line, Module, Object, Process, Script, Stack, Trace,
};
use crate::interner::Interner;

/// A process, and what its own numbers stand for.
#[derive(Default)]
struct Numbered {
    process: Process,
    modules: FxHashMap<u32, usize>,
    script_lines: FxHashMap<u64, usize>,
    stacks: FxHashMap<u32, usize>,
    objects: FxHashMap<u32, usize>,
    hint_sites: FxHashMap<u64, usize>,
    /// By thread, the index of the fault whose stall is still to come.
    waiting: FxHashMap<u32, usize>,
}

#[derive(Default)]
pub struct Records {
    header: Header,
    processes: BTreeMap<u32, Numbered>,
    modules: Interner<Module>,
    stacks: Interner<Stack>,
    objects: Interner<Object>,
    hint_sites: Interner<Line>,
}

impl Records {
    pub fn new(header: Header) -> Self {
        Self { header, ..Self::default() }
    }

    /// `None` if the record makes no sense.
    pub fn add(&mut self, chunk: Chunk, tag: u16, body: &[u8]) -> Option<()> {
        let owner = self.processes.entry(chunk.process).or_default();
        owner.process.pid = chunk.pid;
        match tag {
            0 => return None,
            format::Module::TAG => {
                let (record, tail) = format::Module::read_from_prefix(body).ok()?;
                let (build_id, path) = tail.split_at_checked(record.build_id_bytes as usize)?;
                let (path, build_id) = (OsStr::from_bytes(path).into(), build_id.to_vec());
                let module = Module {
                    path,
                    build_id,
                    file_bytes: record.file_bytes,
                    modified_ns: record.modified_ns,
                    script: None,
                };
                owner.modules.insert(record.number, self.modules.number(module));
            }
            format::Stack::TAG => {
                let (record, tail) = format::Stack::read_from_prefix(body).ok()?;
                let frames = tail
                    .chunks(size_of::<Frame>())
                    .filter_map(|bytes| Frame::read_from_bytes(bytes).ok());
                let address = |frame: Frame| {
                    if frame.module() == u32::from(Frame::SCRIPT) && self.header.version > 1 {
                        let module = owner.script_lines.get(&frame.address()).copied();
                        return Address { module, offset: 0 };
                    }
                    let module = owner.modules.get(&frame.module()).copied();
                    Address { module, offset: frame.address() }
                };
                let stack = Stack { frames: frames.map(address).collect(), cut: record.cut != 0 };
                owner.stacks.insert(record.number, self.stacks.number(stack));
            }
            format::Fault::TAG => {
                let (record, tail) = format::Fault::read_from_prefix(body).ok()?;
                let (&flags, tail) = tail.split_first().unwrap_or((&0, &[]));
                let object = tail.first_chunk().filter(|_| flags & format::Fault::IN_OBJECT != 0);
                let object = object.and_then(|it| owner.objects.get(&u32::from_le_bytes(*it)));
                owner.process.faults.push(Fault {
                    time_ns: record.time_ns.saturating_sub(self.header.started_ns),
                    address: record.address,
                    thread: record.thread,
                    stack: owner.stacks.get(&record.stack).copied(),
                    kind: *Kind::ALL.get(usize::from(record.kind))?,
                    write: record.write != 0,
                    in_system_call: record.system_call >= 0,
                    ahead: if record.stride == 0 { 0 } else { record.ahead },
                    stride: record.stride,
                    foreseen: flags & format::Fault::FORESEEN != 0,
                    stalled_ns: 0,
                    object: object.copied(),
                });
                owner.waiting.insert(record.thread, owner.process.faults.len() - 1);
            }
            format::Stall::TAG => {
                let (record, _) = format::Stall::read_from_prefix(body).ok()?;
                if let Some(index) = owner.waiting.remove(&record.thread) {
                    owner.process.faults[index].stalled_ns = record.stalled_ns;
                }
            }
            format::Object::TAG => {
                let (format::Object { address, bytes, number, stack }, _) =
                    FromBytes::read_from_prefix(body).ok()?;
                let object = Object { address, bytes, stack: owner.stacks.get(&stack).copied() };
                owner.objects.insert(number, self.objects.number(object));
            }
            format::ScriptLine::TAG => {
                let (record, tail) = format::ScriptLine::read_from_prefix(body).ok()?;
                let (name, path) = tail.split_at_checked(record.name_bytes as usize)?;
                let module = Module {
                    path: OsStr::from_bytes(path).into(),
                    build_id: Vec::new(),
                    file_bytes: 0,
                    modified_ns: record.modified_ns,
                    script: Some(Script {
                        function: String::from_utf8_lossy(name).into_owned(),
                        line: record.line,
                        columns: (record.column, record.end_column),
                    }),
                };
                owner.script_lines.insert(record.number.into(), self.modules.number(module));
            }
            format::Fetched::TAG => {
                let (format::Fetched { time_ns, pages }, _) =
                    FromBytes::read_from_prefix(body).ok()?;
                owner.process.fetched.push((time_ns.saturating_sub(self.header.started_ns), pages));
            }
            format::HintSite::TAG => {
                let (record, file) = format::HintSite::read_from_prefix(body).ok()?;
                let line = Line {
                    file: String::from_utf8_lossy(file).into_owned(),
                    number: record.line.try_into().ok()?,
                };
                owner.hint_sites.insert(record.key, self.hint_sites.number(line));
            }
            format::HintMiss::TAG => {
                let (format::HintMiss { time_ns, address, site, pages, rdahead }, _) =
                    FromBytes::read_from_prefix(body).ok()?;
                let (time_ns, site) = (
                    time_ns.saturating_sub(self.header.started_ns),
                    owner.hint_sites.get(&site).copied(),
                );
                owner.process.hint_misses.push(HintMiss { time_ns, address, pages, rdahead, site });
            }
            _ => {}
        }
        Some(())
    }

    /// A trace without its command and warnings.
    pub fn finish(self) -> Trace {
        let mut processes: Vec<_> =
            self.processes.into_values().map(|numbered| numbered.process).collect();
        for process in &mut processes {
            process.hint_misses.sort_by_key(|miss| miss.time_ns);
        }
        Trace {
            header: self.header,
            modules: self.modules.into_values(),
            stacks: self.stacks.into_values(),
            objects: self.objects.into_values(),
            hint_sites: self.hint_sites.into_values(),
            processes,
            ..Trace::default()
        }
    }
}
