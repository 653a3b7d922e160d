//! Turns pages into records, with the method that pays.
//!
//! Pages that leave together are mostly alike. So the packer tries every method on one page, and
//! keeps to the winner for a streak of pages, which doubles each time the same one wins again.
//! Leaving pages as they are can win too, and then costs one try in [`MAX_STREAK`] pages.

#![forbid(unsafe_code)]

use super::Compression;
use super::record::{self, HEADER_BYTES, Method, Page};
use crate::{PAGE_BYTES, Slot};
use lz4_flex::block::{CompressTable, compress_into_with_table, get_maximum_output_size};
use zstd_safe::CCtx;

/// A page that shrinks by less than a quarter is not worth the time to unpack it.
const MAX_RECORD_BYTES: usize = PAGE_BYTES * 3 / 4;
/// zstd takes about three times as long as LZ4, and has to save this much more of a page.
const MIN_ZSTD_GAIN_BYTES: usize = PAGE_BYTES / 16;
const ZSTD_LEVEL: i32 = 1;
const MAX_STREAK: u32 = 64;
/// The shortest streak of a method that compresses, to which a wrong guess costs little.
const MIN_METHOD_STREAK: u32 = 8;
const OUTPUT_BYTES: usize = HEADER_BYTES + get_maximum_output_size(PAGE_BYTES);

/// The word that fills a page, if one does.
pub(super) fn repeated_word(page: &Page) -> Option<u64> {
    let first = *page.first_chunk()?;
    (page[8..] == page[..PAGE_BYTES - 8]).then_some(u64::from_ne_bytes(first))
}

pub(super) struct Packer {
    compression: Compression,
    lz4: CompressTable,
    zstd: Option<CCtx<'static>>,
    /// What each of the two made of the last page.
    outputs: [[u8; OUTPUT_BYTES]; 2],
    winner: Option<Method>,
    streak: u32,
    /// The pages until the next try of every method.
    left: u32,
}

impl Packer {
    pub fn new(compression: Compression) -> Box<Self> {
        let (lz4, outputs) = (CompressTable::small(), [[0; OUTPUT_BYTES]; 2]);
        Box::new(Self { compression, lz4, zstd: None, outputs, winner: None, streak: 0, left: 0 })
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + (8 << 10) + self.zstd.as_ref().map_or(0, CCtx::sizeof)
    }

    /// The record of a page that is `word` over and over.
    pub fn pack_word(&mut self, slot: Slot, word: u64) -> &[u8] {
        let record = &mut self.outputs[0][..HEADER_BYTES + 8];
        record[HEADER_BYTES..].copy_from_slice(&word.to_ne_bytes());
        record::finish(slot, Method::Word, record);
        record
    }

    /// The record of `page`. With `is_room_dear`, a smaller one is worth more time.
    pub fn pack<'a>(&'a mut self, slot: Slot, page: &'a Page, is_room_dear: bool) -> &'a [u8] {
        let packed = match self.left.checked_sub(1) {
            None => self.try_all(page, is_room_dear),
            Some(left) => {
                self.left = left;
                let packed = self.winner.and_then(|method| self.compress(method, page));
                if self.winner.is_some() && packed.is_none() {
                    self.left = 0;
                }
                packed
            }
        };
        let Some((method, bytes)) = packed else { return page };
        let record = &mut self.outputs[usize::from(method == Method::Zstd)][..bytes];
        record::finish(slot, method, record);
        record
    }

    fn try_all(&mut self, page: &Page, is_room_dear: bool) -> Option<(Method, usize)> {
        let best = match self.compression {
            Compression::Off => None,
            Compression::Lz4 => self.compress(Method::Lz4, page),
            Compression::Zstd => self.compress(Method::Zstd, page),
            Compression::Auto => {
                let fast = self.compress(Method::Lz4, page);
                let to_beat = fast.map_or(PAGE_BYTES, |(_, bytes)| bytes);
                let to_beat = to_beat.saturating_sub(MIN_ZSTD_GAIN_BYTES.max(to_beat / 5));
                let dense = (is_room_dear && to_beat > HEADER_BYTES)
                    .then(|| self.compress(Method::Zstd, page));
                dense.flatten().filter(|&(_, bytes)| bytes <= to_beat).or(fast)
            }
        };
        let winner = best.map(|(method, _)| method);
        let least = if winner.is_some() { MIN_METHOD_STREAK } else { 1 };
        let streak = if winner == self.winner { self.streak * 2 } else { 0 };
        self.streak = streak.clamp(least, MAX_STREAK);
        (self.winner, self.left) = (winner, self.streak - 1);
        best
    }

    /// Gives the length of the record, if it is short enough.
    fn compress(&mut self, method: Method, page: &Page) -> Option<(Method, usize)> {
        let payload = &mut self.outputs[usize::from(method == Method::Zstd)][HEADER_BYTES..];
        let bytes = match method {
            Method::Zstd => {
                let zstd = self.zstd.get_or_insert_with(CCtx::create);
                zstd.compress(payload, page, ZSTD_LEVEL).ok()
            }
            _ => compress_into_with_table(page, payload, &mut self.lz4).ok(),
        };
        Some((method, HEADER_BYTES + bytes?)).filter(|&(_, bytes)| bytes <= MAX_RECORD_BYTES)
    }
}
