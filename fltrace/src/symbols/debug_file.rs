//! Finds debug information where gdb looks for it, and takes only what matches the recorded build.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::Object;

use super::binary::with_elf;
use crate::trace::Module;

const SYSTEM_DIR: &str = "/usr/lib/debug";

/// The file with the DWARF of `module`. `own` is the module's file, unless that has changed.
pub fn find(module: &Module, own: Option<&Path>, debug_dirs: &[PathBuf]) -> Option<PathBuf> {
    if let Some(own) = own.filter(|own| has_lines(own)) {
        return Some(own.to_owned());
    }
    let link = own.and_then(|own| {
        with_elf(own, |elf| {
            elf.gnu_debuglink().ok()?.map(|(name, sum)| (OsStr::from_bytes(name).to_owned(), sum))
        })
    });
    let (home, name) = (module.path.parent()?, module.path.file_name()?);
    let mut suffixed = name.to_owned();
    suffixed.push(".debug");
    let names: Vec<_> =
        link.iter().map(|(name, _)| name.as_os_str()).chain([&suffixed, name]).collect();
    let mirrors = roots(debug_dirs).map(|root| root.join(home.strip_prefix("/").unwrap_or(home)));
    let directories = [home.to_owned(), home.join(".debug")]
        .into_iter()
        .chain(debug_dirs.iter().cloned())
        .chain(mirrors);
    let by_name =
        directories.flat_map(|directory| names.iter().map(move |name| directory.join(name)));
    let matches = |path: &Path| match (&module.build_id[..], &link) {
        ([], Some((_, sum))) => {
            std::fs::read(path).is_ok_and(|bytes| crc32fast::hash(&bytes) == *sum)
        }
        ([], None) => false,
        (build_id, _) => has_build_id(path, build_id),
    };
    by_build_id(&module.build_id, debug_dirs)
        .into_iter()
        .chain(by_name)
        .find(|path| has_lines(path) && matches(path))
}

/// The file into which `dwz` has moved what several debug files share.
pub fn supplement(debug: &Path, debug_dirs: &[PathBuf]) -> Option<PathBuf> {
    with_elf(debug, |elf| {
        let (name, build_id) = elf.gnu_debugaltlink().ok()??;
        let named = debug.canonicalize().ok()?.with_file_name(OsStr::from_bytes(name));
        [named]
            .into_iter()
            .chain(by_build_id(build_id, debug_dirs))
            .find(|path| has_build_id(path, build_id))
    })
}

fn roots(debug_dirs: &[PathBuf]) -> impl Iterator<Item = &Path> {
    debug_dirs.iter().map(PathBuf::as_path).chain([Path::new(SYSTEM_DIR)])
}

fn by_build_id(build_id: &[u8], debug_dirs: &[PathBuf]) -> Vec<PathBuf> {
    let hex: String = build_id.iter().map(|byte| format!("{byte:02x}")).collect();
    let Some((first, rest)) = hex.split_at_checked(2) else { return Vec::new() };
    let installed =
        roots(debug_dirs).map(|root| root.join(format!(".build-id/{first}/{rest}.debug")));
    installed.chain(debuginfod_cache().map(|cache| cache.join(&hex).join("debuginfo"))).collect()
}

fn debuginfod_cache() -> Option<PathBuf> {
    let path = |name| std::env::var_os(name).map(PathBuf::from);
    let caches = path("XDG_CACHE_HOME").or_else(|| Some(path("HOME")?.join(".cache")));
    path("DEBUGINFOD_CACHE_PATH").or_else(|| Some(caches?.join("debuginfod_client")))
}

fn has_lines(path: &Path) -> bool {
    with_elf(path, |elf| elf.section_by_name(".debug_line").map(drop)).is_some()
}

fn has_build_id(path: &Path, build_id: &[u8]) -> bool {
    with_elf(path, |elf| Some(elf.build_id().ok()?? == build_id)) == Some(true)
}
