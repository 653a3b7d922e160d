//! One cache line of keys, compared all at once.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64 as x86;

/// Marks a slot that was never used.
const UNUSED: u64 = 0;
/// Marks a slot whose key was removed.
const VACATED: u64 = 1;
/// No slot can hold a key below this, which would pass for a mark.
pub const FIRST_KEY: u64 = 2;
/// Keys in a bucket.
pub const SLOTS: usize = 8;

#[repr(C, align(64))]
pub struct Bucket(pub [u64; SLOTS]);

impl Bucket {
    /// Slots fill in order, so while the last is unused no key has had to go elsewhere.
    #[inline(always)]
    pub fn was_ever_full(&self) -> bool {
        self.0[SLOTS - 1] != UNUSED
    }

    /// Free of branches, so that the compiler can use the vectors of any processor.
    #[inline(always)]
    pub fn holds(&self, key: u64) -> bool {
        self.0.iter().fold(false, |any, &slot| any | (slot == key))
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    #[inline]
    pub fn holds_avx2(&self, key: u64) -> bool {
        // SAFETY: both types are 64 bytes of plain integers.
        let [low, high] = unsafe { std::mem::transmute::<[u64; SLOTS], [x86::__m256i; 2]>(self.0) };
        let key = x86::_mm256_set1_epi64x(key.cast_signed());
        let (low, high) = (x86::_mm256_cmpeq_epi64(low, key), x86::_mm256_cmpeq_epi64(high, key));
        x86::_mm256_movemask_epi8(x86::_mm256_or_si256(low, high)) != 0
    }

    /// Starts to load the bucket.
    #[inline(always)]
    pub fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE, and a prefetch has no effect on memory.
        unsafe {
            x86::_mm_prefetch::<{ x86::_MM_HINT_T0 }>(self.0.as_ptr().cast());
        }
        // Elsewhere, a load that nothing waits for does the same.
        #[cfg(not(target_arch = "x86_64"))]
        std::hint::black_box(self.0[0]);
    }

    /// Puts `key` in a free slot, if there is one.
    pub fn put(&mut self, key: u64) -> bool {
        self.0.iter_mut().find(|slot| **slot < FIRST_KEY).map(|slot| *slot = key).is_some()
    }

    /// Removes `key`, and says whether it was here.
    pub fn clear(&mut self, key: u64) -> bool {
        self.0.iter_mut().find(|slot| **slot == key).map(|slot| *slot = VACATED).is_some()
    }
}
