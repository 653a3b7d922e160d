//! Reads the interpreter's objects, which lie on the heap and may be far.
//!
//! Other threads run meanwhile, so a pointer may be stale: every length has a limit.

use super::super::walk::Walk;
use super::layout::Layout;

const MAX_CHARACTERS: u64 = 4096;
const MAX_BYTES: u64 = 1 << 20;
/// No address of a user's is so high, and adding an offset to a lower one cannot overflow.
const ADDRESS_LIMIT: u64 = 1 << 56;

pub struct Objects<'a, 'walk> {
    pub walk: &'a mut Walk<'walk>,
    pub layout: &'a Layout,
}

/// The start of an object, copied in one read.
pub struct Fields(Vec<u8>);

impl Fields {
    pub fn word(&self, offset: u64) -> Option<u64> {
        self.0.get(usize::try_from(offset).ok()?..)?.first_chunk().copied().map(u64::from_le_bytes)
    }

    pub fn int(&self, offset: u64) -> Option<i32> {
        self.0.get(usize::try_from(offset).ok()?..)?.first_chunk().copied().map(i32::from_le_bytes)
    }

    pub fn byte(&self, offset: u64) -> Option<u8> {
        self.0.get(usize::try_from(offset).ok()?).copied()
    }
}

impl Objects<'_, '_> {
    fn copy(&mut self, object: u64, offset: u64, bytes: u64) -> Option<Vec<u8>> {
        let start = (1..ADDRESS_LIMIT).contains(&object).then(|| object + offset)?;
        let memory = &self.walk.code.memory;
        if let Some(copy) = memory.never_waits().then(|| memory.copy(start, bytes)).flatten() {
            return Some(copy);
        }
        let mut copy = Vec::new();
        for address in (start & !7..start + bytes).step_by(8) {
            copy.extend(self.walk.word(address)?.to_le_bytes());
        }
        copy.drain(..(start & 7) as usize);
        copy.truncate(bytes.try_into().ok()?);
        Some(copy)
    }

    /// Enough of `object` to hold a word at each of `offsets`.
    pub fn fields(&mut self, object: u64, offsets: &[u64]) -> Option<Fields> {
        self.copy(object, 0, offsets.iter().max()? / 8 * 8 + 8).map(Fields)
    }

    pub fn word(&mut self, object: u64, offset: u64) -> Option<u64> {
        Fields(self.copy(object, offset, 8)?).word(0)
    }

    pub fn bytes(&mut self, object: u64) -> Option<Vec<u8>> {
        let length = self.word(object, self.layout.bytes_length)?;
        self.copy(object, self.layout.bytes_data, length.min(MAX_BYTES))
    }

    /// A `str` as UTF-8, with the bytes of a file name that is not UTF-8 as they were.
    pub fn string(&mut self, object: u64) -> Option<Vec<u8>> {
        let layout = self.layout;
        let fields = self.fields(object, &[layout.string_length, layout.string_state])?;
        let length = fields.word(layout.string_length)?.min(MAX_CHARACTERS);
        let state = fields.word(layout.string_state)? >> layout.string_kind_bit;
        let (width, is_compact, is_ascii) = (state & 7, state & 8 != 0, state & 16 != 0);
        // Other strings have their UTF-8 and its length first, and until 3.12 that of a `wchar_t` copy.
        let wide_offset = layout.string_ascii + if layout.minor < 12 { 24 } else { 16 };
        let units = match (is_compact, is_ascii) {
            _ if !width.is_power_of_two() => return None,
            (true, true) => return self.copy(object, layout.string_ascii, length),
            (true, false) => self.copy(object, wide_offset, length * width)?,
            (false, _) => {
                let data = self.word(object, wide_offset)?;
                self.copy(data, 0, length * width)?
            }
        };
        let mut text = Vec::new();
        for unit in units.chunks(width.try_into().ok()?) {
            let point = unit.iter().rev().fold(0, |point, &byte| point << 8 | u32::from(byte));
            match char::from_u32(point) {
                Some(character) => text.extend(character.encode_utf8(&mut [0; 4]).bytes()),
                None => text.push(unit[0]),
            }
        }
        Some(text)
    }
}
