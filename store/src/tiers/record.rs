//! The form in which a page is kept.
//!
//! A record of [`PAGE_BYTES`] is the page itself. A shorter one is a byte that names its method,
//! 7 bytes of checksum, and what the method made. The checksum covers the slot's number too, and is
//! checked before a decompressor sees a byte. Records never outlive the program that made them.

#![forbid(unsafe_code)]

use crate::{PAGE_BYTES, Slot};
use twox_hash::XxHash3_64;
use zstd_safe::DCtx;

pub(crate) const HEADER_BYTES: usize = 8;

pub(crate) type Page = [u8; PAGE_BYTES];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    /// One word, which fills the page.
    Word = 1,
    Lz4 = 2,
    Zstd = 3,
}

fn header(slot: Slot, method: Method, payload: &[u8]) -> [u8; HEADER_BYTES] {
    let seed = u64::from(slot.0) << 8 | method as u64;
    (XxHash3_64::oneshot_with_seed(seed, payload) << 8 | method as u64).to_le_bytes()
}

/// Fills in the header of a record whose payload is in place.
pub(crate) fn finish(slot: Slot, method: Method, record: &mut [u8]) {
    let (start, payload) = record.split_at_mut(HEADER_BYTES);
    start.copy_from_slice(&header(slot, method, payload));
}

pub(crate) fn fill(page: &mut Page, word: u64) {
    page.as_chunks_mut().0.fill(word.to_ne_bytes());
}

/// The record is not one that was made for this slot.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Damaged;

#[derive(Default)]
pub(crate) struct Unpacker {
    zstd: Option<DCtx<'static>>,
}

impl Unpacker {
    /// The memory that it has touched, which is a small part of what zstd reserves.
    pub fn bytes(&self) -> usize {
        if self.zstd.is_some() { 48 << 10 } else { 0 }
    }

    pub fn unpack(&mut self, slot: Slot, record: &[u8], page: &mut Page) -> Result<(), Damaged> {
        if record.len() == PAGE_BYTES {
            page.copy_from_slice(record);
            return Ok(());
        }
        let (found, payload) = record.split_first_chunk::<HEADER_BYTES>().ok_or(Damaged)?;
        let methods = [Method::Word, Method::Lz4, Method::Zstd];
        let method = methods.into_iter().find(|&it| it as u8 == found[0]).ok_or(Damaged)?;
        if *found != header(slot, method, payload) {
            return Err(Damaged);
        }
        let bytes = match method {
            Method::Word => {
                fill(page, u64::from_ne_bytes(payload.try_into().map_err(|_| Damaged)?));
                Some(PAGE_BYTES)
            }
            Method::Lz4 => lz4_flex::block::decompress_into(payload, page).ok(),
            Method::Zstd => {
                self.zstd.get_or_insert_with(DCtx::create).decompress(&mut page[..], payload).ok()
            }
        };
        if bytes == Some(PAGE_BYTES) { Ok(()) } else { Err(Damaged) }
    }
}

/// Takes `input` for a compressed page: as it is, and with the right checksum for each method, so
/// that it reaches the decompressors. Panics if a result depends on what the page held before.
pub(crate) fn unpack_every_way(input: &[u8]) {
    let (mut unpacker, mut input) = (Unpacker::default(), input.to_vec());
    for method in [None, Some(Method::Word), Some(Method::Lz4), Some(Method::Zstd)] {
        if let Some(method) = method.filter(|_| input.len() >= HEADER_BYTES) {
            finish(Slot(0), method, &mut input);
        }
        let [first, second] = [0, 0xff].map(|before| {
            let mut page = [before; PAGE_BYTES];
            unpacker.unpack(Slot(0), &input, &mut page).map(|()| page)
        });
        assert!(first == second, "{method:?} left part of the page as it was");
    }
}
