//! What a program's file says about reach.

use crate::Obstacle;
use crate::file::{Executable, Reader};
use elf::{ElfStream, abi, endian::AnyEndian, file::Class};
use farmem_settings::Error;
use farmem_sys::{call, int};
use std::ffi::OsStr;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The kernel follows this many `#!` lines, and reads this much of each.
const INTERPRETER_DEPTH: usize = 5;
const LINE_BYTES: usize = 256;
/// Where `execvp` looks when `PATH` is unset.
const DEFAULT_PATH: &[u8] = b"/bin:/usr/bin";

/// The executable file that `execvp` would run for `program`, if `search` is the value of `PATH`.
pub fn find_program(program: &OsStr, search: Option<&[u8]>) -> Option<PathBuf> {
    let is_runnable = |path: &PathBuf| Executable::at(path).is_some();
    if program.as_bytes().contains(&b'/') {
        return Some(program.into()).filter(is_runnable);
    }
    let directories = std::env::split_paths(OsStr::from_bytes(search.unwrap_or(DEFAULT_PATH)));
    directories.map(|directory| directory.join(program)).find(is_runnable)
}

/// Why the program at `path`, or the interpreter of its script, will keep all of its memory local.
///
/// If nothing in its file does that, then `otherwise` does. A program that cannot start has no obstacle.
pub fn obstacle(path: &Path, otherwise: Option<Obstacle>) -> Option<Error> {
    let mut path = path.to_owned();
    for _ in 0..=INTERPRETER_DEPTH {
        let executable = Executable::at(&path)?;
        let mut reader = executable.open();
        if let Some(interpreter) = reader.as_mut().and_then(interpreter) {
            path = interpreter;
            continue;
        }
        let own = reader.and_then(|reader| format_obstacle(reader, &path));
        return Some(own.or_else(|| privilege_obstacle(&executable)).or(otherwise)?.of(&path));
    }
    None
}

/// What lies at `offset`, up to the first of the bytes `ends`.
fn read_line(reader: &mut Reader, offset: u64, ends: &[u8]) -> Option<Vec<u8>> {
    let mut line = [0; LINE_BYTES];
    let bytes = reader.seek(SeekFrom::Start(offset)).and_then(|_| reader.read(&mut line)).ok()?;
    Some(line[..bytes].split(|byte| ends.contains(byte)).next()?.to_vec())
}

/// The program that a script's `#!` line names.
fn interpreter(script: &mut Reader) -> Option<PathBuf> {
    let line = read_line(script, 0, b"\n\0")?;
    let mut words = line.strip_prefix(b"#!")?.split(|byte| b" \t".contains(byte));
    Some(OsStr::from_bytes(words.find(|word| !word.is_empty())?).into())
}

fn format_obstacle(mut reader: Reader, path: &Path) -> Option<Obstacle> {
    let obstacle = |what, fix| Some(Obstacle { what, fix });
    let mut elf = ElfStream::<AnyEndian, _>::open_stream(&mut reader).ok()?;
    if elf.ehdr.class != Class::ELF64 || elf.ehdr.e_machine != abi::EM_X86_64 {
        return obstacle("is not an x86-64 program", "use its x86-64 build");
    }
    let mut has_section = |name| matches!(elf.section_header_by_name(name), Ok(Some(_)));
    if has_section(".go.buildinfo") || has_section(".note.go.buildid") {
        return obstacle(
            "is a Go program, which maps its heap without the C library",
            "none for the program itself; the programs that it starts are managed",
        );
    }
    let loader = elf.segments().iter().find(|segment| segment.p_type == abi::PT_INTERP);
    match loader.map(|segment| segment.p_offset) {
        None if path.canonicalize().ok().is_some_and(|it| it.ends_with("ld-linux-x86-64.so.2")) => {
            None
        }
        None => obstacle("is statically linked", "use a dynamic build of it"),
        Some(offset) => {
            let loader = read_line(&mut reader, offset, b"\0")?;
            obstacle("is linked with musl", "use a build of it for glibc")
                .filter(|_| String::from_utf8_lossy(&loader).contains("ld-musl"))
        }
    }
}

/// The loader ignores `LD_PRELOAD` for a program that gains privilege as it starts.
fn privilege_obstacle(file: &Executable) -> Option<Obstacle> {
    const FIX: &str = "gain the privilege first, as in `sudo farmem run ...`";
    const SETGID: u32 = libc::S_ISGID | libc::S_IXGRP;
    let ids = |number| {
        let mut ids = [0_u32; 3];
        // SAFETY: the call writes the real, the effective and the saved id.
        unsafe { call(number, ids.each_mut().map(|id| std::ptr::from_mut(id) as usize)) }.ok()?;
        Some(ids)
    };
    let ([uid, effective_uid, _], [gid, effective_gid, _]) =
        (ids(libc::SYS_getresuid)?, ids(libc::SYS_getresgid)?);
    let libc::stat { st_mode, st_uid, st_gid, .. } = file.status;
    let gain = if st_mode & libc::S_ISUID != 0 && st_uid != uid {
        Some(("is setuid", FIX))
    } else if st_mode & SETGID == SETGID && st_gid != gid {
        Some(("is setgid", "run farmem with that group as its own, as in `sg GROUP ...`"))
    } else {
        (uid != 0 && file.has_capabilities()).then_some(("has file capabilities", FIX))
    };
    // SAFETY: this request takes no pointer.
    let is_barred = || unsafe { call(libc::SYS_prctl, [int(libc::PR_GET_NO_NEW_PRIVS)]) } == Ok(1);
    let inherited = (uid != effective_uid || gid != effective_gid).then_some((
        "is started with an effective user or group that is not the real one",
        "set the real ids too before starting it",
    ));
    let gain = gain.filter(|_| !is_barred() && !file.is_on_nosuid_mount());
    gain.or(inherited).map(|(what, fix)| Obstacle { what, fix })
}
