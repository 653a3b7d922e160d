//! The installation, the settings, and the servers that they name.

use super::{Arguments, Finding};
use farmem_launch::{Error, Flags, check_servers, library};
use farmem_settings::{MIN_LOCAL_BYTES, Settings, size, var};
use farmem_store::directory_of;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub(super) fn settings(arguments: &Arguments) -> Result<Settings, Error> {
    // The other variables are checked even where no budget is set.
    let has_budget = std::env::var_os(var::LOCAL).is_some_and(|budget| !budget.is_empty());
    let flags = Flags {
        local: (!has_budget).then(|| size::exact(MIN_LOCAL_BYTES)),
        servers: arguments.servers.clone(),
        key_file: arguments.key_file.clone(),
        ..Flags::default()
    };
    flags.settings()
}

pub(super) fn findings(settings: Result<Settings, Error>) -> Vec<Finding> {
    let mut findings = vec![match library::locate() {
        Ok(path) => library_at(&path),
        Err(error) => Finding::fail("library", error),
    }];
    match settings {
        Err(error) => findings.push(Finding::fail("settings", error)),
        Ok(settings) if settings.servers.is_empty() => findings.push(Finding::note(
            "server",
            "none is set, and the embedded store frees no RAM on this machine",
            "give --server tcp://HOST:PORT (see memserver) or --server file:///DIRECTORY",
        )),
        Ok(settings) => findings.extend(settings.servers.iter().map(|url| server(url, &settings))),
    }
    findings
}

fn library_at(path: &Path) -> Finding {
    let allows = |path: &Path, bits| path.metadata().is_ok_and(|found| found.mode() & bits != 0);
    let public = allows(path, 0o004) && path.ancestors().skip(1).all(|it| allows(it, 0o001));
    // SAFETY: the call has no requirements.
    let can_change_user = unsafe { libc::geteuid() } == 0;
    if public || !can_change_user {
        return Finding::ok("library", path.display().to_string());
    }
    Finding::note(
        "library",
        format!("{} is private: after a setuid, programs start without it", path.display()),
        "install farmem where every user can read it",
    )
}

fn server(url: &str, settings: &Settings) -> Finding {
    let alone = Settings { servers: vec![url.into()], replicas: 1, ..settings.clone() };
    // What comes before an `@` is a password.
    let shown = url.rsplit_once('@').map_or(url, |(_, address)| address);
    match check_servers(&alone) {
        Ok(()) if directory_of(url).is_some_and(|it| is_tmpfs(&it)) => Finding::note(
            "server",
            format!("{shown} is a tmpfs, which frees no RAM"),
            "name a directory on an SSD",
        ),
        Ok(()) => Finding::ok("server", format!("{shown} answers")),
        Err(error) => Finding::fail("server", error),
    }
}

fn is_tmpfs(directory: &Path) -> bool {
    let mut found = MaybeUninit::uninit();
    // SAFETY: the descriptor is open, and `found` is read only once the call has filled it.
    File::open(directory).is_ok_and(|directory| unsafe {
        libc::fstatfs(directory.as_raw_fd(), found.as_mut_ptr()) == 0
            && found.assume_init().f_type == libc::TMPFS_MAGIC
    })
}
