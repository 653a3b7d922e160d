//! The installation, the settings, and the servers that they name.

use super::{Arguments, Finding, Verdict};
use farmem_launch::{Error, Flags, JobFlags, check_servers, library};
use farmem_settings::{Compress, JobSettings, Settings, Spill, size};
use farmem_store::{directory_of, redis};
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub(super) fn settings(arguments: &Arguments) -> Result<(Settings, JobSettings), Error> {
    let flags = Flags {
        local: arguments.local.clone(),
        servers: arguments.servers.clone(),
        key_file: arguments.key_file.clone(),
        ..Flags::default()
    };
    JobFlags::default().settings(&flags)
}

pub(super) fn findings(settings: Result<(Settings, JobSettings), Error>) -> Vec<Finding> {
    let mut findings = vec![match library::locate() {
        Ok(path) => library_at(&path),
        Err(error) => Finding::fail("library", error),
    }];
    let (settings, job) = match settings {
        Ok(both) => both,
        Err(error) => {
            return findings.into_iter().chain([Finding::fail("settings", error)]).collect();
        }
    };
    findings.push(match farmem_job::find_limit() {
        Some((bytes, source)) => {
            Finding::ok("limit", format!("{}, {}", size::display(bytes), source.phrase()))
        }
        None => {
            Finding::note("limit", "cannot be found without /proc", "mount /proc, or give --local")
        }
    });
    let warnings = crate::job::advice::warnings(&settings, &job);
    findings.extend(warnings.into_iter().map(|it| Finding::note("budget", it.cause, it.fix)));
    if settings.servers.is_empty() && job.spill == Spill::Off && job.compress == Compress::Off {
        findings.push(Finding::note(
            "server",
            "none is set, and the embedded store frees no RAM on this machine",
            "give --server tcp://HOST:PORT (see memserver) or --server file:///DIRECTORY",
        ));
    }
    for url in &settings.servers {
        let finding = server(url, &settings);
        let warnings = (finding.verdict == Verdict::Ok).then(|| redis::warnings(url));
        findings.push(finding);
        findings.extend(
            warnings.into_iter().flatten().map(|it| Finding::note("redis", it.cause, it.fix)),
        );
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
    // Passwords come before an `@`, or after a `?`.
    let shown = url.rsplit_once('@').map_or(url, |(_, address)| address);
    let shown = shown.split('?').next().unwrap_or_default();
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
