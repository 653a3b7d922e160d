//! Files on a disk that have no name, and so end with their last user.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Makes one in `directory`, and opens it for reading and writing with these further `flags`.
pub fn create(directory: &Path, flags: i32) -> io::Result<File> {
    let open = |path: &Path, way| {
        File::options().read(true).write(true).mode(0o600).custom_flags(flags | way).open(path)
    };
    match open(directory, libc::O_TMPFILE) {
        // Overlays lacked this way until Linux 6.10, and network file systems still do.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
            let path =
                directory.join(format!(".farmem-{:x}", u64::from_le_bytes(crate::random(0)?)));
            // A flag that is refused may be refused after the file has been made.
            let file = open(&path, libc::O_CREAT | libc::O_EXCL).inspect_err(|error| {
                if error.raw_os_error() == Some(libc::EINVAL) {
                    let _ = fs::remove_file(&path);
                }
            })?;
            fs::remove_file(&path).map(|()| file)
        }
        opened => opened,
    }
}
