//! Runs commands as the user `nobody`, who has at most access to `/dev/userfaultfd`. Needs root.
//!
//! Each command gets a private mount namespace with a device node of its own, so the machine's
//! node is never changed.

use crate::{Run, TempDir, binary, library, tempdir};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// Takes the node's mode, a scratch directory and the command.
const AS_NOBODY: &str = r#"set -e
mount -t tmpfs nodes "$2/nodes"
mknod -m "$1" "$2/nodes/userfaultfd" c $(stat -c '0x%t 0x%T' /dev/userfaultfd)
mount --bind "$2/nodes/userfaultfd" /dev/userfaultfd
chmod 777 .
scratch=$2; shift 2
[[ $1 == */farmem ]] && set -- "$scratch/farmem" "${@:2}"
exec setpriv --reuid=65534 --regid=65534 --clear-groups --no-new-privs env HOME="$scratch" "$@""#;

/// A directory that `nobody` can use, with copies of the binaries: the checkout may be closed.
#[derive(Debug)]
pub struct Nobody {
    scratch: TempDir,
    device_mode: &'static str,
}

impl Nobody {
    /// A user for whom the device has this mode, such as `666`.
    pub fn with_device_mode(device_mode: &'static str) -> Self {
        let scratch = tempdir().expect("a temporary directory");
        fs::set_permissions(&scratch, Permissions::from_mode(0o777)).expect("our own directory");
        fs::create_dir(scratch.path().join("nodes")).expect("room for a directory");
        let nobody = Self { scratch, device_mode };
        nobody.copy(&binary("farmem"));
        nobody.copy(&library());
        nobody
    }

    /// Returns a copy of `file` that the user can read.
    pub fn copy(&self, file: &Path) -> PathBuf {
        let copy = self.scratch.path().join(file.file_name().expect("a file has a name"));
        // A copy made by this process could leak into another test's fork, and be busy at exec.
        Run::new("cp").args([file, &copy]).output().assert_success();
        copy
    }

    /// Makes `run` the user's, `farmem` included.
    pub fn runs(&self, run: Run) -> Run {
        let scratch = self.scratch.path().to_str().expect("a plain path");
        let namespace = ["unshare", "--mount", "bash", "-c", AS_NOBODY, "as-nobody"];
        run.dir(scratch).wrapped_in(namespace.into_iter().chain([self.device_mode, scratch]))
    }
}
