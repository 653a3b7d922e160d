//! Looking at a file without libc, by calls that respect the program's seccomp filter.

use farmem_sys::{call, int};
use std::ffi::CString;
use std::io::{self, Read, Seek, SeekFrom};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A regular file that somebody may execute.
pub struct Executable {
    path: CString,
    pub status: libc::stat,
}

impl Executable {
    pub fn at(path: &Path) -> Option<Self> {
        let path = CString::new(path.as_os_str().as_bytes()).ok()?;
        let mut status = MaybeUninit::<libc::stat>::uninit();
        let arguments = [int(libc::AT_FDCWD), path.as_ptr().addr(), status.as_mut_ptr() as usize];
        // SAFETY: the path is a string, and the call fills `status` in if it succeeds.
        let status = unsafe { call(libc::SYS_newfstatat, arguments).map(|_| status.assume_init()) };
        let mode = status.ok()?.st_mode;
        (mode & libc::S_IFMT == libc::S_IFREG && mode & 0o111 != 0)
            .then_some(Self { path, status: status.ok()? })
    }

    pub fn open(&self) -> Option<Reader> {
        let flags = int(libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_NOCTTY);
        let arguments = [int(libc::AT_FDCWD), self.path.as_ptr() as usize, flags];
        // SAFETY: the path is a string.
        let fd = unsafe { call(libc::SYS_openat, arguments) }.ok()?;
        Some(Reader { fd, offset: 0, bytes: self.status.st_size.cast_unsigned() })
    }

    pub fn has_capabilities(&self) -> bool {
        let names = [self.path.as_ptr() as usize, c"security.capability".as_ptr() as usize];
        // SAFETY: both are strings, and a length of zero asks only for the size.
        unsafe { call(libc::SYS_getxattr, names) }.is_ok_and(|bytes| bytes > 0)
    }

    /// Whether its file system is mounted `nosuid`.
    pub fn is_on_nosuid_mount(&self) -> bool {
        /// The place of `f_flags` among the 15 words of the kernel's `statfs`.
        const FLAGS: usize = 10;
        let mut words = [0_u64; 15];
        let arguments = [self.path.as_ptr() as usize, words.as_mut_ptr() as usize];
        // SAFETY: the path is a string, and `words` has room for the answer.
        unsafe { call(libc::SYS_statfs, arguments) }.is_ok() && words[FLAGS] & libc::ST_NOSUID != 0
    }
}

/// An open file. Seeking takes no system call.
pub struct Reader {
    fd: usize,
    offset: u64,
    bytes: u64,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let offset = usize::try_from(self.offset).map_err(io::Error::other)?;
        let arguments = [self.fd, buffer.as_mut_ptr() as usize, buffer.len(), offset];
        // SAFETY: the buffer is as large as it is said to be.
        let read = unsafe { call(libc::SYS_pread64, arguments) }?;
        self.offset += read as u64;
        Ok(read)
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.offset = match to {
            SeekFrom::Start(offset) => offset,
            SeekFrom::End(change) => self.bytes.saturating_add_signed(change),
            SeekFrom::Current(change) => self.offset.saturating_add_signed(change),
        };
        Ok(self.offset)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { call(libc::SYS_close, [self.fd]) };
    }
}
