//! Registers from a page-fault counter, which leaves them in a ring as each fault begins.

use farmem_runahead::Registers;
use farmem_sys::{Extent, PAGE_BYTES, Result, call_for_descriptor, int, memory};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering, fence};

const RING_BYTES: usize = 2 * PAGE_BYTES;
const HEAD_OFFSET: usize = 1024;
const RECORD_SAMPLE: u64 = 9;
/// The kernel's `ax` to `flags`, and `r8` to `r15`.
const SAMPLED_REGISTERS: u64 = 0xff_03ff;

/// Counts one thread's faults in user mode. It holds no descriptor, so any thread may use it.
///
/// The child of a `fork` does not inherit the ring, and must forget its copy of this.
pub struct Counter {
    /// The kernel fills it backwards, so that its head is always the newest sample.
    ring: usize,
    seen_head: usize,
}

impl Counter {
    /// Watches `thread`, or the caller if zero. If nobody on the machine is using a counter, the
    /// kernel takes some 15 ms over this.
    pub fn open(thread: u32) -> Result<Self> {
        // `struct perf_event_attr` in its third version, as words.
        let mut attributes = [0u64; 12];
        attributes[0] = 1 | (size_of_val(&attributes) as u64) << 32; // a software event
        attributes[1] = 2; // page faults
        attributes[2] = 1; // every one
        attributes[3] = 1 << 3 | 1 << 12; // with the address and the user's registers
        attributes[5] = 1 << 5 | 1 << 6 | 1 << 27; // not the kernel's or hypervisor's; backwards
        attributes[10] = SAMPLED_REGISTERS;
        const CLOSE_ON_EXEC: usize = 8;
        let args = [attributes.as_ptr() as usize, thread as usize, int(-1), int(-1), CLOSE_ON_EXEC];
        // SAFETY: the attributes are as long as they say.
        let event = unsafe { call_for_descriptor(libc::SYS_perf_event_open, args) }?;
        // The mapping keeps the event alive. Being read-only, it is overwritten when full.
        let ring = memory::map_file(event.as_fd(), 0, RING_BYTES, libc::PROT_READ)?;
        Ok(Self { ring, seen_head: 0 })
    }

    /// The registers at the newest fault, if that was on the page of `address` and has not been
    /// taken before. A fault inside a system call leaves none.
    pub fn registers(&mut self, address: u64) -> Option<Registers> {
        let (touched, registers) = self.newest()?;
        ((touched ^ address) < PAGE_BYTES as u64).then_some(registers)
    }

    /// The address of the newest fault and the registers at it, unless they have been taken before.
    pub fn newest(&mut self) -> Option<(u64, Registers)> {
        // SAFETY: the head is an aligned word of the first page, and this load does not write.
        let head = unsafe { AtomicUsize::from_ptr((self.ring + HEAD_OFFSET) as *mut usize) };
        let head = head.load(Ordering::Relaxed);
        // Acquire: pairs with the barrier that the kernel puts before it moves the head.
        fence(Ordering::Acquire);
        if head == std::mem::replace(&mut self.seen_head, head) {
            return None;
        }
        let sample: [u64; 21] = std::array::from_fn(|index| {
            let word = self.ring + PAGE_BYTES + head.wrapping_add(8 * index) % PAGE_BYTES;
            // SAFETY: records are aligned, and the word is inside the ring.
            unsafe { (word as *const u64).read_volatile() }
        });
        let [header, touched, _abi, ax, bx, cx, dx, si, di, bp, sp, ip, flags, high @ ..] = sample;
        let low = [ax, cx, dx, bx, sp, bp, si, di];
        let registers = Registers {
            ip,
            general: std::array::from_fn(|at| Some([low, high][at / 8][at % 8])),
            flags: u16::try_from(flags & 0xffff).unwrap_or(0),
            known_flags: u16::MAX,
            ..Registers::default()
        };
        (header & 0xffff_ffff == RECORD_SAMPLE).then_some((touched, registers))
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        // SAFETY: the ring is ours, and nothing refers to it.
        let _ = unsafe { memory::munmap(Extent { start: self.ring, bytes: RING_BYTES }) };
    }
}
