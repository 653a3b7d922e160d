//! System calls made without libc, whose wrappers farmem interposes. None touches `errno`.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
compile_error!("farmem runs on x86-64 Linux only");

/// An error number from the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0)
    }
}

impl std::fmt::Display for Errno {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        io::Error::from(*self).fmt(formatter)
    }
}

/// What a system call returns.
pub type Result<T = usize, E = Errno> = std::result::Result<T, E>;

/// An `int` as a system call argument.
pub const fn int(value: i32) -> usize {
    (value as isize).cast_unsigned()
}

/// Makes system call `number`, with zeros for the arguments that are left out.
///
/// # Safety
/// Whatever that system call requires.
#[inline]
pub unsafe fn call<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result {
    let mut args = [0; 6];
    args[..N].copy_from_slice(&given);
    let result: isize;
    // SAFETY: the x86-64 system call convention; the caller vouches for the call itself.
    unsafe {
        std::arch::asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    match i32::try_from(result) {
        Ok(error @ -4095..0) => Err(Errno(-error)),
        _ => Ok(result.cast_unsigned()),
    }
}

/// `madvise`.
///
/// # Safety
/// The advice must not discard contents that anybody relies on.
pub unsafe fn madvise(extent: crate::Extent, advice: i32) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_madvise, [extent.start, extent.bytes, int(advice)]) }.map(drop)
}

/// An address to suggest for a mapping of our own, far from where the kernel puts the program's.
///
/// A program with one thread may unmap a range and count on finding it free later.
pub fn address_aside(bytes: usize) -> usize {
    const ZONE_START: usize = 0x5000_0000_0000;
    const ZONE_BYTES: usize = 1 << 40;
    static USED: AtomicUsize = AtomicUsize::new(0);
    let random = (&raw const USED).addr() & !(crate::PAGE_BYTES - 1);
    let used = USED.fetch_add(bytes.next_multiple_of(crate::PAGE_BYTES), Relaxed);
    ZONE_START + random.wrapping_add(used) % ZONE_BYTES
}

/// Maps `bytes` of private, zeroed memory that costs nothing until it is touched.
pub fn map_anonymous(bytes: usize) -> Result {
    let protection = int(libc::PROT_READ | libc::PROT_WRITE);
    let flags = int(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
    // SAFETY: the kernel picks an unused address.
    let start =
        unsafe { call(libc::SYS_mmap, [address_aside(bytes), bytes, protection, flags, int(-1)]) }?;
    // SAFETY: this advice changes no contents. Without huge pages in the kernel it fails harmlessly.
    let _ = unsafe { madvise(crate::Extent { start, bytes }, libc::MADV_NOHUGEPAGE) };
    Ok(start)
}

/// `munmap`.
///
/// # Safety
/// Nothing may use the range again.
pub unsafe fn munmap(extent: crate::Extent) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_munmap, [extent.start, extent.bytes]) }.map(drop)
}

/// Sets an entry of `present` for each page of `extent`, as `mincore` does, but to 0 or 1.
pub fn find_present(extent: crate::Extent, present: &mut [u8]) -> Result<()> {
    let present = &mut present[..extent.bytes.div_ceil(crate::PAGE_BYTES)];
    // SAFETY: `present` has a byte for each page.
    unsafe {
        call(libc::SYS_mincore, [extent.start, extent.bytes, present.as_mut_ptr() as usize])
    }?;
    present.iter_mut().for_each(|flags| *flags &= 1);
    Ok(())
}

/// Up to 256 bytes from the kernel's generator, with the flags of `getrandom`.
pub fn random<const N: usize>(flags: u32) -> Result<[u8; N]> {
    const { assert!(N <= 256, "a longer request may be cut short") };
    let mut bytes = [0; N];
    // SAFETY: the buffer is ours.
    unsafe { call(libc::SYS_getrandom, [bytes.as_mut_ptr() as usize, N, flags as usize]) }?;
    Ok(bytes)
}
