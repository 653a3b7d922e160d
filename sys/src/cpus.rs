//! Sets of CPUs, and which of them a thread may run on. Thread zero is the caller.

use crate::{call, int};

/// The most CPUs that Linux can be built for on x86-64.
pub const MAX_CPUS: usize = 8192;

/// The CPU that the calling thread is on.
pub fn current() -> usize {
    // SAFETY: `sched_getcpu` has no requirements.
    unsafe { libc::sched_getcpu() }.try_into().unwrap_or(0)
}

/// A set of CPUs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cpus([u64; MAX_CPUS / 64]);

impl Cpus {
    /// Every CPU. Confining a thread to it gives the thread all that its cpuset has.
    pub const ALL: Self = Self([u64::MAX; MAX_CPUS / 64]);
    const NONE: Self = Self([0; MAX_CPUS / 64]);

    /// Those that the calling thread may run on.
    pub fn allowed() -> Self {
        Self::allowed_to(0)
    }

    /// Those that `thread` may run on. None if the kernel does not say.
    pub fn allowed_to(thread: i32) -> Self {
        let mut set = Self::NONE;
        let args = [int(thread), size_of::<Self>(), &raw mut set as usize];
        // SAFETY: the buffer has the size that is passed.
        let _ = unsafe { call(libc::SYS_sched_getaffinity, args) };
        set
    }

    /// The set of one CPU.
    pub fn only(cpu: usize) -> Self {
        Self::from_iter([cpu])
    }

    /// The same set, less one CPU.
    #[must_use]
    pub fn without(&self, cpu: usize) -> Self {
        let other = Self::only(cpu);
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }

    /// Whether `cpu` is in the set.
    pub fn contains(&self, cpu: usize) -> bool {
        self.0.get(cpu / 64).is_some_and(|word| word >> (cpu % 64) & 1 == 1)
    }

    /// The CPUs, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        let words = (0..self.0.len()).filter(|&word| self.0[word] != 0);
        words.flat_map(|word| word * 64..(word + 1) * 64).filter(|&cpu| self.contains(cpu))
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Confines `thread` to the set. Says whether that worked, which a seccomp filter may prevent.
    pub fn confine(&self, thread: i32) -> bool {
        let args = [int(thread), size_of::<Self>(), std::ptr::from_ref(self) as usize];
        // SAFETY: the buffer has the size that is passed.
        unsafe { call(libc::SYS_sched_setaffinity, args) }.is_ok()
    }
}

impl FromIterator<usize> for Cpus {
    fn from_iter<I: IntoIterator<Item = usize>>(cpus: I) -> Self {
        let mut set = Self::NONE;
        for cpu in cpus.into_iter().filter(|&cpu| cpu < MAX_CPUS) {
            set.0[cpu / 64] |= 1 << (cpu % 64);
        }
        set
    }
}
