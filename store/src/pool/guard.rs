//! Seals pages on their way out, and checks them on their way back.
//!
//! The checksum or tag of each slot stays on the client, so a server can neither forge a page nor
//! replay an old one. A nonce is a slab's serial number, a slot and that slot's count of writes.
//! Forks draw serial numbers from one counter and never write what they inherit, so none repeats.

#![forbid(unsafe_code)]

use super::slab::Slab;
use crate::{PAGE_BYTES, host};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;
use twox_hash::XxHash3_64;

/// What is done to each page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protection {
    None,
    Checksum,
    Encryption,
}

/// How many writes to a slot have begun, and whether the last is still in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp(u32);

impl Stamp {
    const BUSY: u32 = 1;
    const MAX_WRITES: u32 = u32::MAX >> 1;

    pub fn of(slab: &Slab, slot: usize) -> Self {
        // Acquire: pairs with the Release in `Guard::settle`, which follows the check words.
        Self(slab.stamps[slot].load(Acquire))
    }

    pub fn writes(self) -> u32 {
        self.0 >> 1
    }

    pub fn is_busy(self) -> bool {
        self.0 & Self::BUSY != 0
    }
}

/// A slot has had as many writes as its nonce can count.
pub(super) struct WornOut;

pub(super) enum Guard {
    None,
    Checksum,
    Cipher(Box<LessSafeKey>),
}

impl Guard {
    pub fn new(protection: Protection) -> Self {
        match protection {
            Protection::None => Self::None,
            Protection::Checksum => Self::Checksum,
            Protection::Encryption => {
                let key = UnboundKey::new(&AES_256_GCM, &host::random::<32>());
                Self::Cipher(Box::new(LessSafeKey::new(key.expect("the key has 256 bits"))))
            }
        }
    }

    /// The size of what is kept to check each page.
    pub fn check_bytes(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Checksum => 8,
            Self::Cipher(_) => 16,
        }
    }

    /// Marks the slots from `first` busy, records how to check `pages`, and encrypts them in place.
    pub fn seal(&self, slab: &Slab, first: usize, pages: &mut [u8]) -> Result<(), WornOut> {
        let serial = slab.serial();
        for (slot, page) in (first..).zip(pages.chunks_exact_mut(PAGE_BYTES)) {
            let writes = match (Stamp::of(slab, slot).writes(), self) {
                (Stamp::MAX_WRITES, Self::Cipher(_)) => return Err(WornOut),
                (writes, _) => writes % Stamp::MAX_WRITES + 1,
            };
            slab.stamps[slot].store(writes << 1 | Stamp::BUSY, Relaxed);
            // Release: pairs with the fence in `open`, so new check words imply the new stamp.
            fence(Release);
            match self {
                Self::None => {}
                Self::Checksum => record(slab, slot, &XxHash3_64::oneshot(page).to_le_bytes()),
                Self::Cipher(key) => {
                    let nonce = nonce(serial, slot, writes);
                    let tag = key.seal_in_place_separate_tag(nonce, Aad::empty(), page);
                    record(slab, slot, tag.map_err(|_| WornOut)?.as_ref());
                }
            }
        }
        // SeqCst: either this write sees a new copy, or the fill of that copy sees it busy.
        fence(SeqCst);
        Ok(())
    }

    /// Ends the write that `seal` began.
    pub fn settle(slab: &Slab, first: usize, pages: usize) {
        for stamp in &slab.stamps[first..first + pages] {
            stamp.store(stamp.load(Relaxed) & !Stamp::BUSY, Release);
        }
    }

    /// Decrypts the start of a page, for a reader that has a keyed check of its own.
    ///
    /// GCM is a stream cipher, so sealing under the page's nonce undoes its sealing. The tag of this
    /// second use of the nonce goes nowhere.
    pub fn decrypt_unchecked(&self, slab: &Slab, slot: usize, start: &mut [u8]) {
        if let Self::Cipher(key) = self {
            let nonce = nonce(slab.serial(), slot, Stamp::of(slab, slot).writes());
            let _ = key.seal_in_place_separate_tag(nonce, Aad::empty(), start);
        }
    }

    /// As [`open`](Self::open), but the page stays as it is.
    pub fn check(&self, slab: &Slab, slot: usize, page: &[u8; PAGE_BYTES]) -> Result<(), Stamp> {
        match self {
            Self::Checksum if XxHash3_64::oneshot(page).to_le_bytes() == recorded(slab, slot) => {
                Ok(())
            }
            _ => self.open(slab, slot, &mut page.clone()),
        }
    }

    /// Checks a page and decrypts it in place. A failure gives the stamp that it did not match.
    ///
    /// Nobody wants a slot that is unwritten or being written, so such a page passes, as zeros.
    pub fn open(&self, slab: &Slab, slot: usize, page: &mut [u8]) -> Result<(), Stamp> {
        let stamp = Stamp::of(slab, slot);
        if stamp.writes() > 0 && !stamp.is_busy() {
            let good = match self {
                Self::None => true,
                Self::Checksum => XxHash3_64::oneshot(page).to_le_bytes() == recorded(slab, slot),
                Self::Cipher(key) => {
                    let nonce = nonce(slab.serial(), slot, stamp.writes());
                    let tag = recorded::<16>(slab, slot).into();
                    key.open_in_place_separate_tag(nonce, Aad::empty(), tag, page, 0..).is_ok()
                }
            };
            if good {
                return Ok(());
            }
            fence(Acquire);
            if Stamp::of(slab, slot) == stamp {
                return Err(stamp);
            }
        }
        page.fill(0);
        Ok(())
    }
}

fn nonce(serial: u64, slot: usize, writes: u32) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&(serial << 10 | slot as u64).to_le_bytes());
    bytes[8..].copy_from_slice(&writes.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

fn record(slab: &Slab, slot: usize, check: &[u8]) {
    for (plane, word) in slab.checks.iter().zip(check.as_chunks().0) {
        plane[slot].store(u32::from_le_bytes(*word), Relaxed);
    }
}

fn recorded<const BYTES: usize>(slab: &Slab, slot: usize) -> [u8; BYTES] {
    let mut check = [0; BYTES];
    for (plane, word) in slab.checks.iter().zip(check.as_chunks_mut().0) {
        *word = plane[slot].load(Relaxed).to_le_bytes();
    }
    check
}
