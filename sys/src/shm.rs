//! System V shared memory, whose attachments the kernel counts across `fork`, `exec` and death.

use crate::{Result, call, int};

/// The id of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment(pub usize);

impl Segment {
    /// Makes a segment that has no key, with the permissions in `mode`.
    pub fn create(bytes: usize, mode: i32) -> Result<Self> {
        // SAFETY: the call takes no pointer.
        unsafe { call(libc::SYS_shmget, [0, bytes, int(libc::IPC_CREAT | mode)]) }.map(Self)
    }

    /// Maps the segment where the kernel likes, with the flags of `shmat`. Gives the address.
    pub fn attach(self, flags: i32) -> Result {
        // SAFETY: the kernel picks an unused address.
        unsafe { call(libc::SYS_shmat, [self.0, 0, int(flags)]) }
    }

    /// Has the kernel destroy the segment once nobody has it attached.
    pub fn remove(self) -> Result<()> {
        // SAFETY: this command takes no pointer.
        unsafe { call(libc::SYS_shmctl, [self.0, int(libc::IPC_RMID)]) }.map(drop)
    }

    /// What the kernel knows of the segment, such as its size and its number of attachments.
    pub fn status(self) -> Result<libc::shmid_ds> {
        // SAFETY: zeros are a valid `shmid_ds`, and the call stays within it.
        unsafe {
            let mut status: libc::shmid_ds = std::mem::zeroed();
            call(libc::SYS_shmctl, [self.0, int(libc::IPC_STAT), &raw mut status as usize])?;
            Ok(status)
        }
    }
}

/// Unmaps the segment that is attached at `address`.
///
/// # Safety
/// Nothing may use the attachment again.
pub unsafe fn detach(address: usize) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_shmdt, [address]) }.map(drop)
}
