//! Telling, without write-protection, that a page has not changed.
//!
//! The fingerprint is XXH3-128 under a secret drawn from the kernel, so neither a program nor its
//! input can aim at a collision.

use crate::process::report;
use farmem_uffd::sys;
use std::sync::LazyLock;
use twox_hash::XxHash3_128;
use twox_hash::xxhash3_128::DEFAULT_SECRET_LENGTH;

/// Forked children keep it, along with the fingerprints.
static SECRET: LazyLock<[u8; DEFAULT_SECRET_LENGTH]> = LazyLock::new(|| {
    sys::random(0).unwrap_or_else(|errno| report::kernel_refused("draw random bytes", errno))
});

pub fn of(page: &[u8]) -> u128 {
    XxHash3_128::oneshot_with_secret(&*SECRET, page).expect("the secret has the default length")
}
