//! Recognises programs whose memory a preloaded library cannot manage.

use elf::{ElfStream, abi, endian::AnyEndian, file::Class};
use farmem_settings::Error;
use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The kernel follows this many `#!` lines, and reads this much of each.
const INTERPRETER_DEPTH: usize = 5;
const INTERPRETER_LINE_BYTES: u64 = 256;
/// Where `execvp` looks when `PATH` is unset.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

/// What stands in the way, and the way round it.
type Obstacle = (&'static str, &'static str);

/// The executable file that `execvp` would run for `program`.
pub fn find_program(program: &OsStr) -> Option<PathBuf> {
    let runnable = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
    };
    if program.as_bytes().contains(&b'/') {
        return Some(program.into()).filter(runnable);
    }
    let search = std::env::var_os("PATH").unwrap_or_else(|| DEFAULT_PATH.into());
    std::env::split_paths(&search).map(|directory| directory.join(program)).find(runnable)
}

/// Why `program`, or the interpreter of its script, will keep all of its memory local.
pub(crate) fn obstacle(program: &OsStr) -> Option<Error> {
    let chain = std::iter::successors(find_program(program), |path| interpreter(path));
    let path = chain.take(1 + INTERPRETER_DEPTH).last()?;
    let (what, fix) = format_obstacle(&path).or_else(|| privilege_obstacle(&path))?;
    let cause = format!("{} {what}, so farmem cannot manage its memory", path.display());
    Some(Error::new(cause, fix))
}

/// The program that a script's `#!` line names, looking through `env`.
fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut head = Vec::new();
    File::open(script).ok()?.take(INTERPRETER_LINE_BYTES).read_to_end(&mut head).ok()?;
    let line = head.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let mut words = line.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
    let mut name = words.next()?;
    if name.ends_with(b"/env") {
        name = words.find(|word| !word.starts_with(b"-") && !word.contains(&b'='))?;
    }
    find_program(OsStr::from_bytes(name))
}

fn format_obstacle(path: &Path) -> Option<Obstacle> {
    let file = File::open(path).ok()?;
    let mut elf = ElfStream::<AnyEndian, _>::open_stream(&file).ok()?;
    if elf.ehdr.class != Class::ELF64 || elf.ehdr.e_machine != abi::EM_X86_64 {
        return Some(("is not an x86-64 program", "use its x86-64 build"));
    }
    let mut has_section = |name| matches!(elf.section_header_by_name(name), Ok(Some(_)));
    if has_section(".go.buildinfo") || has_section(".note.go.buildid") {
        return Some((
            "is a Go program, which maps its heap without the C library",
            "none for the program itself; the programs that it starts are managed",
        ));
    }
    let Some(segment) = elf.segments().iter().find(|segment| segment.p_type == abi::PT_INTERP)
    else {
        let is_the_loader = path.file_name()?.as_bytes().starts_with(b"ld-linux");
        return (!is_the_loader).then_some(("is statically linked", "use a dynamic build of it"));
    };
    let mut loader = vec![0; usize::try_from(segment.p_filesz).ok()?.min(libc::PATH_MAX as usize)];
    file.read_exact_at(&mut loader, segment.p_offset).ok()?;
    let uses_musl = String::from_utf8_lossy(&loader).contains("ld-musl");
    uses_musl.then_some(("is linked with musl", "use a build of it for glibc"))
}

/// The loader ignores `LD_PRELOAD` for a program that gains privilege as it starts.
fn privilege_obstacle(path: &Path) -> Option<Obstacle> {
    const FIX: &str = "gain the privilege first, as in `sudo farmem run ...`";
    let file = path.metadata().ok()?;
    // SAFETY: these calls have no requirements.
    let (uid, gid) = unsafe { (libc::getuid(), libc::getgid()) };
    if file.mode() & libc::S_ISUID != 0 && file.uid() != uid {
        return Some(("is setuid", FIX));
    }
    if file.mode() & libc::S_ISGID != 0 && file.gid() != gid {
        return Some(("is setgid", "run farmem with that group as its own, as in `sg GROUP ...`"));
    }
    let (path, name) = (CString::new(path.as_os_str().as_bytes()).ok()?, c"security.capability");
    // SAFETY: both are C strings, and a length of zero asks only for the size.
    let size = unsafe { libc::getxattr(path.as_ptr(), name.as_ptr(), std::ptr::null_mut(), 0) };
    (uid != 0 && size > 0).then_some(("has file capabilities", FIX))
}
