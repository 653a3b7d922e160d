//! One loaded ELF file, read from memory: the file itself may be replaced or out of reach.

use std::ops::Range;

use zerocopy::FromBytes;

use super::exports::Exports;
use super::memory::Memory;
use super::rule::UnwindTables;
use crate::format::Frame;

/// The ELF header, the program headers and, with every common linker, the build id.
const FINGERPRINT_BYTES: usize = 1024;
const MAX_NOTE_BYTES: u64 = 4096;
const MAX_DYNAMIC_BYTES: u64 = 64 << 10;
const MAX_TABLE_BYTES: u64 = 256 << 20;
const NOTE_BUILD_ID: u32 = 3;

#[repr(C)]
#[derive(Clone, Copy, FromBytes)]
struct Segment {
    kind: u32,
    flags: u32,
    offset: u64,
    address: u64,
    _physical: u64,
    file_bytes: u64,
    _memory_bytes: u64,
    alignment: u64,
}

pub struct Image {
    /// Its number in the trace.
    pub number: u16,
    /// The executable mapping.
    pub code: Range<u64>,
    /// What the loader added to the file's addresses.
    bias: u64,
    header_address: u64,
    fingerprint: [u8; FINGERPRINT_BYTES],
    segments: Vec<Segment>,
    /// Copied when first needed.
    tables: Option<Option<UnwindTables>>,
}

impl Image {
    /// Reads the file whose start is mapped at `header_address`, and whose bytes from
    /// `code_offset` are mapped as `code`.
    pub fn read(
        memory: &Memory,
        number: u16,
        header_address: u64,
        code: Range<u64>,
        code_offset: u64,
    ) -> Option<Self> {
        let mut fingerprint = [0; FINGERPRINT_BYTES];
        memory.read(header_address, &mut fingerprint)?;
        if !fingerprint.starts_with(b"\x7fELF\x02") {
            return None;
        }
        let table_offset = u64::read_from_prefix(&fingerprint[32..]).ok()?.0;
        let count = u16::read_from_prefix(&fingerprint[56..]).ok()?.0;
        let table = memory.copy(
            header_address.checked_add(table_offset)?,
            u64::from(count) * size_of::<Segment>() as u64,
        )?;
        let segments: Vec<_> = table
            .chunks(size_of::<Segment>())
            .filter_map(|bytes| Segment::read_from_bytes(bytes).ok())
            .collect();
        let text = segments.iter().find(|segment| {
            segment.kind == libc::PT_LOAD
                && segment.flags & libc::PF_X != 0
                && code_offset < segment.offset.wrapping_add(segment.file_bytes)
        })?;
        let bias = code
            .start
            .wrapping_sub(text.address.wrapping_sub(text.offset).wrapping_add(code_offset));
        Some(Self { number, code, bias, header_address, fingerprint, segments, tables: None })
    }

    /// False once the file has been unloaded, even if another has taken its place.
    pub fn is_still_loaded(&self, memory: &Memory) -> bool {
        let mut now = [0; FINGERPRINT_BYTES];
        memory.read(self.header_address, &mut now).is_some() && now == self.fingerprint
    }

    pub fn frame(&self, pc: u64) -> Frame {
        Frame::new(self.number, pc.wrapping_sub(self.bias))
    }

    pub fn build_id(&self, memory: &Memory) -> Option<Vec<u8>> {
        self.segments.iter().filter(|segment| segment.kind == libc::PT_NOTE).find_map(|segment| {
            let notes = memory.copy(
                self.bias.wrapping_add(segment.address),
                segment.file_bytes.min(MAX_NOTE_BYTES),
            )?;
            find_build_id(&notes, if segment.alignment == 8 { 8 } else { 4 }).map(<[u8]>::to_vec)
        })
    }

    pub fn exports<'a>(&self, memory: &'a Memory) -> Option<Exports<'a>> {
        let dynamic = self.segments.iter().find(|segment| segment.kind == libc::PT_DYNAMIC)?;
        let start = self.bias.wrapping_add(dynamic.address);
        let entries = memory.copy(start, dynamic.file_bytes.min(MAX_DYNAMIC_BYTES))?;
        Exports::new(memory, &entries, self.bias)
    }

    pub fn tables(&mut self, memory: &Memory) -> Option<&UnwindTables> {
        if self.tables.is_none() {
            self.tables = Some(self.copy_tables(memory));
        }
        self.tables.as_ref()?.as_ref()
    }

    fn copy_tables(&self, memory: &Memory) -> Option<UnwindTables> {
        let index = self.segments.iter().find(|segment| segment.kind == libc::PT_GNU_EH_FRAME)?;
        let index_address = self.bias.wrapping_add(index.address);
        let index = memory.copy(index_address, index.file_bytes.min(MAX_TABLE_BYTES))?;
        // No header gives the length of `.eh_frame`, so take the rest of its segment.
        UnwindTables::new(index_address, index, |start| {
            let rest =
                self.segments.iter().filter(|segment| segment.kind == libc::PT_LOAD).find_map(
                    |segment| {
                        segment.file_bytes.checked_sub(
                            start.checked_sub(self.bias.wrapping_add(segment.address))?,
                        )
                    },
                )?;
            memory.copy(start, rest.min(MAX_TABLE_BYTES))
        })
    }
}

fn find_build_id(mut notes: &[u8], alignment: usize) -> Option<&[u8]> {
    loop {
        let ([name_bytes, value_bytes, kind], rest) = <[u32; 3]>::read_from_prefix(notes).ok()?;
        let start = (12 + name_bytes as usize).next_multiple_of(alignment);
        let end = start + value_bytes as usize;
        if kind == NOTE_BUILD_ID && rest.starts_with(b"GNU\0") {
            return notes.get(start..end);
        }
        notes = notes.get(end.next_multiple_of(alignment)..)?;
    }
}
