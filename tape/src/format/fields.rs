//! The fields of a chunk: LEB128 numbers, and what is built from them.

use crate::{MappingName, Program, Thread};

pub fn put(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push((number & 0x7f) as u8 | 0x80);
        number >>= 7;
    }
    bytes.push((number & 0x7f) as u8);
}

pub fn put_text(bytes: &mut Vec<u8>, text: &str) {
    put(bytes, text.len() as u64);
    bytes.extend_from_slice(text.as_bytes());
}

pub fn put_program(bytes: &mut Vec<u8>, program: &Program) {
    put(bytes, program.fingerprint);
    put_text(bytes, &program.name);
}

pub fn put_mapping(bytes: &mut Vec<u8>, name: MappingName) {
    for number in [name.thread.0.into(), name.pages, name.nth.into()] {
        put(bytes, number);
    }
}

/// The fields that are yet to be read. Each method gives `None` if its field is malformed.
pub struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    pub fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.0.split_off_first()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    pub fn small(&mut self) -> Option<u32> {
        self.number()?.try_into().ok()
    }

    pub fn text(&mut self) -> Option<String> {
        let length = self.small()? as usize;
        String::from_utf8(self.0.split_off(..length)?.to_vec()).ok()
    }

    pub fn program(&mut self) -> Option<Program> {
        Some(Program { fingerprint: self.number()?, name: self.text()? })
    }

    pub fn mapping(&mut self) -> Option<MappingName> {
        Some(MappingName {
            thread: Thread(self.small()?),
            pages: self.number()?,
            nth: self.small()?,
        })
    }
}
