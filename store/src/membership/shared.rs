//! The two blocks of shared memory: the list, and the names that the job asks for.
//!
//! A process may be killed or stopped at any instruction, so no reader ever waits for a writer.

#![forbid(unsafe_code)]

use super::memfd::Layout;
use std::ffi::CStr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64, fence};
use twox_hash::XxHash3_64;
use zerocopy::FromZeros;

pub(super) const TEXT_BYTES: usize = 128 << 10;
const QUESTION_SLOTS: usize = 61;
/// More than the longest name in the DNS.
const NAME_BYTES: usize = 256;

/// Bytes and their count, which are of use only if something else says that they are whole.
#[derive(FromZeros)]
#[repr(C)]
struct Text<const BYTES: usize> {
    length: AtomicU64,
    bytes: [AtomicU8; BYTES],
}

impl<const BYTES: usize> Text<BYTES> {
    fn read(&self) -> Vec<u8> {
        let length = usize::try_from(self.length.load(Relaxed)).unwrap_or(0);
        self.bytes.iter().take(length).map(|byte| byte.load(Relaxed)).collect()
    }

    fn write(&self, text: &[u8]) {
        self.bytes.iter().zip(text).for_each(|(cell, &byte)| cell.store(byte, Relaxed));
        self.length.store(text.len() as u64, Relaxed);
    }
}

/// The list's current text, and the one that the next writer fills.
#[derive(FromZeros)]
#[repr(C)]
pub(super) struct Published {
    /// Counts the changes. Its lowest bit picks the current text.
    generation: AtomicU64,
    texts: [Text<TEXT_BYTES>; 2],
}

impl Layout for Published {
    const NAME: &CStr = c"farmem-servers-v1";
    const JOB_WRITES: bool = false;
}

impl Published {
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub fn read(&self) -> Vec<u8> {
        loop {
            let generation = self.generation();
            let text = self.texts[usize::from(generation % 2 == 1)].read();
            // Pairs with the fence in `write`: whoever saw a later text sees a later generation.
            fence(SeqCst);
            if self.generation() == generation {
                return text;
            }
        }
    }

    /// The caller is the only writer. Gives the new generation.
    pub fn write(&self, text: &[u8]) -> u64 {
        let next = self.generation() + 1;
        fence(SeqCst);
        self.texts[usize::from(next % 2 == 1)].write(text);
        self.generation.store(next, SeqCst);
        next
    }
}

/// Names to look up. One may overwrite another, so whoever asks does so until it has an answer.
#[derive(FromZeros)]
#[repr(C)]
pub(super) struct Questions([Question; QUESTION_SLOTS]);

#[derive(FromZeros)]
#[repr(C)]
struct Question {
    /// The hash of the name, or zero once it has been taken.
    hash: AtomicU64,
    name: Text<NAME_BYTES>,
}

impl Layout for Questions {
    const NAME: &CStr = c"farmem-names-v1";
    const JOB_WRITES: bool = true;
}

impl Questions {
    pub fn ask(&self, name: &str) {
        let hash = XxHash3_64::oneshot(name.as_bytes());
        let first = usize::try_from(hash % QUESTION_SLOTS as u64).unwrap_or(0);
        let mut slots = self.0[first..].iter().chain(&self.0[..first]);
        if let Some(slot) = slots.find(|slot| [0, hash].contains(&slot.hash.load(SeqCst))) {
            slot.name.write(name.as_bytes());
            slot.hash.store(hash, SeqCst);
        }
    }

    pub fn take_all(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter(|slot| slot.hash.load(SeqCst) != 0).filter_map(|slot| {
            let name = slot.name.read();
            let is_whole = slot.hash.swap(0, SeqCst) == XxHash3_64::oneshot(&name);
            String::from_utf8(name).ok().filter(|name| is_whole && !name.contains('\0'))
        })
    }
}
