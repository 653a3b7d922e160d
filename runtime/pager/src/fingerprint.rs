//! Telling, without write-protection, that a page has not changed.
//!
//! For any two different pages, the chance that their fingerprints are equal is at most 2^-120. It is
//! taken over a key that is drawn from the kernel. Neither the key nor a fingerprint leaves the process
//! and its forks, so what a page holds does not depend on them.
//!
//! With carry-less multiplication, the hash is the pseudo-dot product (NH over a field). The page is
//! 128 pairs `(a, b)` of elements of GF(2^128), the key is 128 pairs `(j, k)`, and the fingerprint is
//! the sum of `(a + j)(b + k)`. Let two pages differ by `d` in some `a`, and fix all of the key but that
//! pair's `k`. The fingerprints then differ by `d * k` plus a constant, which is zero for exactly one
//! `k`. The same holds for `b` and `j`. So the chance is 2^-128.
//!
//! Other CPUs use POLYVAL (RFC 8452). Two pages differ by a polynomial in its key, of degree at most
//! 256 and not zero, so at most 256 keys of the 2^128 make them collide.
//!
//! Runs on the fault path: no allocation, no blocking.

use farmem_sys::{PAGE_BYTES, report};
use polyval::Polyval;
use polyval::universal_hash::UniversalHash;
use std::arch::x86_64::*;
use std::mem::transmute;

type Page = [u8; PAGE_BYTES];
/// Takes a page and a key. The CPU must have the features that it was compiled for.
type Hash = unsafe fn(&Page, &Page) -> u128;

/// A keyed hash. Forked children keep it, along with the fingerprints.
#[repr(C, align(64))]
pub struct Fingerprinter {
    key: Page,
    hash: Hash,
}

impl Fingerprinter {
    pub fn new() -> Self {
        Self {
            key: random_page(),
            hash: pseudo_dot_products().next().map_or(polyval, |(_, hash)| hash),
        }
    }

    /// The fingerprint of a whole page.
    pub fn of(&self, page: &[u8]) -> u128 {
        // SAFETY: the hash was chosen by this CPU's features.
        unsafe { (self.hash)(page.try_into().expect("a whole page is hashed"), &self.key) }
    }
}

fn random_page() -> Page {
    let mut page = [0; PAGE_BYTES];
    for part in page.as_chunks_mut::<256>().0 {
        *part = farmem_sys::random(0)
            .unwrap_or_else(|errno| report::kernel_refused("draw random bytes", errno));
    }
    page
}

fn polyval(page: &Page, key: &Page) -> u128 {
    let mut hash = Polyval::new(&key.as_chunks::<16>().0[0].into());
    hash.update_padded(page);
    u128::from_le_bytes(hash.finalize().into())
}

/// The forms that this CPU can run, fastest first, each with the bytes in its vectors.
fn pseudo_dot_products() -> impl Iterator<Item = (usize, Hash)> {
    let narrow = is_x86_feature_detected!("pclmulqdq");
    let wide = narrow && is_x86_feature_detected!("vpclmulqdq");
    let forms: [(bool, usize, Hash); 3] = [
        (wide && is_x86_feature_detected!("avx512f"), 64, pseudo_dot_512),
        (wide && is_x86_feature_detected!("avx2"), 32, pseudo_dot_256),
        (narrow, 16, pseudo_dot_128),
    ];
    forms.into_iter().filter_map(|(runs, bytes, hash)| runs.then_some((bytes, hash)))
}

/// Defines the pseudo-dot product for one type of vector.
///
/// Four vectors in a row hold the low and high words of some `a`s, and then those of their `b`s. So
/// Karatsuba's three products need no shuffle. They are summed apart, and reduced once.
macro_rules! pseudo_dot {
    ($name:ident, $features:literal, $vector:ty, $xor:ident, $multiply:ident) => {
        #[target_feature(enable = $features)]
        fn $name(page: &Page, key: &Page) -> u128 {
            const BYTES: usize = size_of::<$vector>();
            const STEP_BYTES: usize = 4 * BYTES;
            let vectors = |bytes: &[u8; STEP_BYTES]| {
                // SAFETY: any bytes are valid vectors.
                unsafe { transmute::<[u8; STEP_BYTES], [$vector; 4]>(*bytes) }
            };
            let add_products = |sum, left, right| {
                $xor(sum, $xor($multiply::<0x00>(left, right), $multiply::<0x11>(left, right)))
            };
            let [mut low, mut middle, mut high, _] = vectors(&[0; STEP_BYTES]);
            for (data, key) in page.as_chunks().0.iter().zip(key.as_chunks().0) {
                let (data, key) = (vectors(data), vectors(key));
                let (a_low, a_high) = ($xor(data[0], key[0]), $xor(data[1], key[1]));
                let (b_low, b_high) = ($xor(data[2], key[2]), $xor(data[3], key[3]));
                low = add_products(low, a_low, b_low);
                middle = add_products(middle, $xor(a_low, a_high), $xor(b_low, b_high));
                high = add_products(high, a_high, b_high);
            }
            let total = |sums: $vector| {
                // SAFETY: any bytes are valid integers.
                let lanes = unsafe { transmute::<$vector, [u128; BYTES / 16]>(sums) };
                lanes.into_iter().fold(0, |total, lane| total ^ lane)
            };
            let (low, high) = (total(low), total(high));
            let middle = total(middle) ^ low ^ high;
            reduce(low ^ (middle << 64), high ^ (middle >> 64))
        }
    };
}

pseudo_dot!(
    pseudo_dot_512,
    "avx512f,vpclmulqdq",
    __m512i,
    _mm512_xor_si512,
    _mm512_clmulepi64_epi128
);
pseudo_dot!(pseudo_dot_256, "avx2,vpclmulqdq", __m256i, _mm256_xor_si256, _mm256_clmulepi64_epi128);
pseudo_dot!(pseudo_dot_128, "pclmulqdq", __m128i, _mm_xor_si128, _mm_clmulepi64_si128);

/// Takes a polynomial of 256 bits into POLYVAL's field, times x^-128 as in POLYVAL's own product.
fn reduce(low: u128, high: u128) -> u128 {
    // The modulus is x^128 + x^127 + x^126 + x^121 + 1. Adding it times the lowest word clears that
    // word, which divides by x^64.
    let divide = |value: u128| {
        let word = value & u128::from(u64::MAX);
        value.rotate_left(64) ^ (word << 63) ^ (word << 62) ^ (word << 57)
    };
    high ^ divide(divide(low))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The definition, with each product made by the `polyval` crate.
    fn by_definition(vector_bytes: usize, page: &Page, key: &Page) -> u128 {
        let word = |bytes: &Page, index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
        let keyed = |index| u128::from(word(page, index) ^ word(key, index));
        let words = vector_bytes / 8;
        let element = |index| (keyed(index) | (keyed(index + words) << 64)).to_le_bytes();
        let starts = (0..PAGE_BYTES / 8).filter(|index| index % (4 * words) < words);
        starts.fold(0, |sum, index| {
            let mut product = Polyval::new(&element(index).into());
            product.update_padded(&element(index + 2 * words));
            sum ^ u128::from_le_bytes(product.finalize().into())
        })
    }

    fn all_hashes() -> impl Iterator<Item = impl Fn(&Page, &Page) -> u128> {
        let hashes = pseudo_dot_products().map(|(_, hash)| hash).chain([polyval as Hash]);
        // SAFETY: these are the hashes that this CPU can run.
        hashes.map(|hash| move |page: &Page, key: &Page| unsafe { hash(page, key) })
    }

    #[test]
    fn each_form_is_the_function_that_the_bound_is_proven_for() {
        assert_ne!(pseudo_dot_products().count(), 0, "this CPU has no carry-less multiplication");
        for (vector_bytes, hash) in pseudo_dot_products() {
            for _ in 0..100 {
                let (page, key) = (random_page(), random_page());
                // SAFETY: this CPU can run it.
                assert_eq!(unsafe { hash(&page, &key) }, by_definition(vector_bytes, &page, &key));
            }
        }
    }

    #[test]
    fn every_bit_counts() {
        let (mut page, key) = (random_page(), random_page());
        for hash in all_hashes() {
            let before = hash(&page, &key);
            for bit in 0..8 * PAGE_BYTES {
                page[bit / 8] ^= 1 << (bit % 8);
                assert_ne!(hash(&page, &key), before, "bit {bit}");
                page[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }

    /// A hash that sums products of 32-bit halves misses this where half of two key words agree.
    #[test]
    fn one_more_in_a_word_and_one_less_a_line_on_is_seen() {
        for hash in all_hashes() {
            for (first, second) in (0..).zip(8..PAGE_BYTES / 8) {
                let (mut page, mut key) = (random_page(), random_page());
                for bytes in [&mut page, &mut key] {
                    bytes.copy_within(8 * first + 4..8 * first + 8, 8 * second + 4);
                }
                let before = hash(&page, &key);
                for (index, change) in [(first, 1), (second, -1)] {
                    let word = &mut page.as_chunks_mut().0[index];
                    *word = i64::from_le_bytes(*word).wrapping_add(change).to_le_bytes();
                }
                assert_ne!(hash(&page, &key), before, "word {first}");
            }
        }
    }

    #[test]
    fn a_page_keeps_its_fingerprint_wherever_it_lies() {
        let hash = Fingerprinter::new();
        let page = random_page();
        let shifted = [&[0], &page[..]].concat();
        assert_eq!(hash.of(&page), hash.of(&shifted[1..]));
        assert_ne!(hash.of(&page), hash.of(&shifted[..PAGE_BYTES]));
    }
}
