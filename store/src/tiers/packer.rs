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
use std::time::Instant;
use zstd_safe::CCtx;

/// A page that shrinks by less than a quarter is not worth the time to unpack it.
const MAX_RECORD_BYTES: usize = PAGE_BYTES * 3 / 4;
/// zstd takes about three times as long as LZ4, and has to save this much more of a page.
const MIN_ZSTD_GAIN_BYTES: usize = PAGE_BYTES / 16;
/// The time that saving a byte is worth: on its way to a disk or a network, and in RAM that is short.
const BELOW_NS_A_BYTE: usize = 1;
const RAM_NS_A_BYTE: usize = 12;
const ZSTD_LEVEL: i32 = 1;
const MAX_STREAK: u32 = 64;
/// The shortest streak of a method that compresses, to which a wrong guess costs little.
const MIN_METHOD_STREAK: u32 = 8;
const OUTPUT_BYTES: usize = HEADER_BYTES + get_maximum_output_size(PAGE_BYTES);

/// Where a record is bound, which decides how much time a smaller one is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    /// It only passes through RAM.
    Below,
    Ample,
    /// RAM is near its share, and a smaller record keeps another page off the lower tiers.
    Short,
    /// No lower tier has room, so a smaller record may keep the program alive.
    Last,
}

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

    /// The record of `page`.
    pub fn pack<'a>(&'a mut self, slot: Slot, page: &'a Page, room: Room) -> &'a [u8] {
        let packed = match self.left.checked_sub(1) {
            None => self.try_all(page, room),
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

    fn try_all(&mut self, page: &Page, room: Room) -> Option<(Method, usize)> {
        let best = match self.compression {
            Compression::Off => None,
            Compression::Lz4 => self.compress(Method::Lz4, page),
            Compression::Zstd => self.compress(Method::Zstd, page),
            Compression::Auto => self.choose(page, room),
        };
        let winner = best.map(|(method, _)| method);
        let least = if winner.is_some() { MIN_METHOD_STREAK } else { 1 };
        let streak = if winner == self.winner { self.streak * 2 } else { 0 };
        self.streak = streak.clamp(least, MAX_STREAK);
        (self.winner, self.left) = (winner, self.streak - 1);
        best
    }

    /// Times the methods that `room` allows. A try that is interrupted misleads only one short streak.
    fn choose(&mut self, page: &Page, room: Room) -> Option<(Method, usize)> {
        let pays = |start: Instant, ns: usize| start.elapsed().as_nanos() <= ns as u128;
        let start = Instant::now();
        let fast = self.compress(Method::Lz4, page);
        let fast_bytes = fast.map_or(PAGE_BYTES, |(_, bytes)| bytes);
        let to_beat = fast_bytes.saturating_sub(MIN_ZSTD_GAIN_BYTES.max(fast_bytes / 5));
        match room {
            Room::Below => {
                fast.filter(|_| pays(start, (PAGE_BYTES - fast_bytes) * BELOW_NS_A_BYTE))
            }
            Room::Short | Room::Last if to_beat > HEADER_BYTES => {
                let start = Instant::now();
                let dense = self.compress(Method::Zstd, page).filter(|&(_, bytes)| {
                    bytes <= to_beat
                        && (room == Room::Last || pays(start, (fast_bytes - bytes) * RAM_NS_A_BYTE))
                });
                dense.or(fast)
            }
            _ => fast,
        }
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
