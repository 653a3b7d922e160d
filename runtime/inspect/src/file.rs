//! A file of `/proc`.

use farmem_sys::descriptors::Sheltered;
use farmem_sys::{call, call_for_descriptor, int};
use std::ffi::CStr;
use std::os::fd::AsRawFd;

pub struct File(Sheltered);

impl File {
    pub fn open(path: &CStr) -> Option<Self> {
        let args =
            [int(libc::AT_FDCWD), path.as_ptr() as usize, int(libc::O_RDONLY | libc::O_CLOEXEC)];
        // SAFETY: the path is a string.
        let fd = unsafe { call_for_descriptor(libc::SYS_openat, args) }.ok()?;
        Sheltered::new(fd).ok().map(Self)
    }

    /// The bytes that one read at `offset` gives.
    pub fn read<'a>(&self, offset: u64, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let (fd, offset) = (int(self.0.as_raw_fd()), offset.try_into().ok()?);
        // SAFETY: the buffer has the size that is passed.
        let bytes = unsafe {
            call(libc::SYS_pread64, [fd, buffer.as_mut_ptr() as usize, buffer.len(), offset])
        };
        buffer.get(..bytes.ok()?)
    }

    pub fn word(&self, offset: u64) -> Option<u64> {
        Some(u64::from_ne_bytes(self.read(offset, &mut [0; 8])?.try_into().ok()?))
    }

    /// Calls `each` with every line.
    pub fn lines(&self, mut each: impl FnMut(&[u8])) -> Option<()> {
        let (mut buffer, mut line, mut offset) = ([0; 4096], Vec::new(), 0);
        loop {
            let read = self.read(offset, &mut buffer)?;
            if read.is_empty() {
                return Some(());
            }
            offset += read.len() as u64;
            for part in read.split_inclusive(|&byte| byte == b'\n') {
                line.extend(part);
                if line.pop_if(|byte| *byte == b'\n').is_some() {
                    each(&line);
                    line.clear();
                }
            }
        }
    }
}
