//! Finds `libfarmem.so`: installed with the executable, or else carried inside it.

use farmem_settings::Error;
use std::env;
use std::ffi::CString;
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// The library's file name.
pub const FILE_NAME: &str = "libfarmem.so";
/// The loader splits `LD_PRELOAD` at these, and has no way to quote them.
pub(crate) const SEPARATORS: &[u8] = b": ";
/// Relative to the executable: a build directory, a Debian package, any other prefix.
const INSTALLED: [&str; 3] = [".", "../lib/x86_64-linux-gnu", "../lib"];
/// A program that changes user must still be able to load the library into its children.
const READABLE_BY_ALL: u32 = 0o755;

/// A name that changes with the library, and its contents.
pub type Carried = (&'static str, &'static [u8]);

static CARRIED: OnceLock<Option<Carried>> = OnceLock::new();

/// Offers the copy inside this executable, for when none is installed beside it.
pub fn carry(library: Option<Carried>) {
    _ = CARRIED.set(library);
}

/// The absolute path to preload. A carried library is unpacked on first use.
pub fn locate() -> Result<PathBuf, Error> {
    let executable = env::current_exe().unwrap_or_default();
    let directory = executable.parent().unwrap_or(Path::new("/"));
    let beside = |place| directory.join(place).join(FILE_NAME).canonicalize().ok();
    match (INSTALLED.into_iter().find_map(beside), CARRIED.get()) {
        (Some(path), _) if can_be_preloaded(&path) => Ok(path),
        (_, Some(Some(carried))) => unpack(*carried),
        (Some(path), _) => Err(Error::new(
            format!("cannot preload {}: the path has a space or a colon", path.display()),
            "install farmem under a path without them",
        )),
        (None, _) => Err(Error::new(
            format!("cannot find {FILE_NAME} beside {}", executable.display()),
            "run `cargo build --release`, and keep the library next to the executable",
        )),
    }
}

fn can_be_preloaded(path: &Path) -> bool {
    path.is_absolute() && !path.as_os_str().as_bytes().iter().any(|byte| SEPARATORS.contains(byte))
}

fn unpack(carried: Carried) -> Result<PathBuf, Error> {
    // SAFETY: the call has no requirements.
    let uid = unsafe { libc::geteuid() };
    let variable = |name| env::var_os(name).map(PathBuf::from);
    let caches = [
        (uid == 0).then(|| "/var/cache/farmem".into()),
        variable("XDG_CACHE_HOME").map(|cache| cache.join("farmem")),
        variable("HOME").map(|home| home.join(".cache/farmem")),
        Some(format!("/var/tmp/farmem-{uid}").into()),
        Some(env::temp_dir().join(format!("farmem-{uid}"))),
    ];
    let mut refusals = Vec::new();
    for cache in caches.into_iter().flatten().filter(|cache| can_be_preloaded(cache)) {
        match unpack_in(&cache, uid, carried) {
            Ok(path) => return Ok(path),
            Err(error) => refusals.push(format!("{}: {error}", cache.display())),
        }
    }
    Err(Error::new(
        format!("cannot unpack {FILE_NAME}: {}", refusals.join("; ")),
        "set XDG_CACHE_HOME to a directory of yours that allows execution",
    ))
}

fn unpack_in(cache: &Path, uid: u32, (version, contents): Carried) -> io::Result<PathBuf> {
    let directory = cache.join(version);
    claim(cache, uid)?;
    claim(&directory, uid)?;
    if is_mounted_noexec(&directory)? {
        return Err(io::Error::other("mounted noexec"));
    }
    let path = directory.join(FILE_NAME);
    if fs::read(&path).is_ok_and(|found| found == contents) {
        return Ok(path);
    }
    // By rename, so that neither a concurrent launch nor a running program sees half a file.
    let draft = directory.join(format!("draft-{}", std::process::id()));
    let write = || {
        let mut file = fs::File::create(&draft)?;
        file.set_permissions(Permissions::from_mode(READABLE_BY_ALL))?;
        file.write_all(contents)?;
        fs::rename(&draft, &path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))?;
    Ok(path)
}

/// Makes sure that `directory` exists, and that only we can change what is in it.
fn claim(directory: &Path, uid: u32) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(READABLE_BY_ALL).create(directory)?;
    let found = fs::symlink_metadata(directory)?;
    if !found.is_dir() || found.uid() != uid || found.mode() & 0o022 != 0 {
        return Err(io::Error::other("another user could change it"));
    }
    if found.mode() & READABLE_BY_ALL != READABLE_BY_ALL {
        fs::set_permissions(directory, Permissions::from_mode(READABLE_BY_ALL))?;
    }
    Ok(())
}

fn is_mounted_noexec(directory: &Path) -> io::Result<bool> {
    let path = CString::new(directory.as_os_str().as_bytes())?;
    // SAFETY: `mount` is plain data that the call fills in, and `path` is a C string.
    unsafe {
        let mut mount: libc::statvfs = std::mem::zeroed();
        Ok(libc::statvfs(path.as_ptr(), &mut mount) == 0 && mount.f_flag & libc::ST_NOEXEC != 0)
    }
}
