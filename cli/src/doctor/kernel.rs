//! The right to a userfaultfd, and the fast paths, each found by trying it.

use super::{Finding, read_line};
use farmem_launch::Error;
use farmem_settings::{Disabled, var};
use farmem_uffd::{DEVICE_PATH, Features, OpenError, Uffd};
use std::os::fd::AsFd;

const RIGHTS: &str = "userfaultfd";

pub(super) fn findings(disabled: Disabled) -> Vec<Finding> {
    let release = read_line("/proc/sys/kernel/osrelease").unwrap_or_else(|| "unknown".into());
    let mut findings = vec![Finding::ok("kernel", format!("Linux {release}"))];
    match farmem_uffd::open(None) {
        Ok(uffd) => {
            findings.push(granted());
            findings.extend(fast_paths(Features::probe(Uffd::new(uffd.as_fd())), disabled));
        }
        Err(error) => findings.push(refused(error)),
    }
    findings
}

fn granted() -> Finding {
    match farmem_uffd::open_device() {
        Ok(_) => Finding::ok(RIGHTS, format!("allowed, through {DEVICE_PATH}")),
        Err(_) => Finding::ok(RIGHTS, "allowed, through the system call"),
    }
}

fn refused(error: OpenError) -> Finding {
    let mut finding = Finding::fail(RIGHTS, Error::new(error.cause, error.fix));
    let denied =
        farmem_uffd::open_device().is_err_and(|it| it.raw_os_error() == Some(libc::EACCES));
    if denied {
        // SAFETY: the call has no requirements.
        let uid = unsafe { libc::geteuid() };
        finding.fixes = vec![
            format!(
                "sudo setfacl -m u:{uid}:rw {DEVICE_PATH}   # until reboot; from the package acl"
            ),
            format!(
                "echo 'KERNEL==\"userfaultfd\", RUN+=\"/usr/bin/setfacl -m u:{uid}:rw \
                 {DEVICE_PATH}\"' | sudo tee /etc/udev/rules.d/70-farmem-{uid}.rules   # from the \
                 next boot on"
            ),
        ];
    }
    finding
}

fn fast_paths(features: Features, disabled: Disabled) -> [Finding; 3] {
    [
        FastPath {
            name: "move",
            call: "UFFDIO_MOVE",
            gain: "moves pages in and out without copying",
            fallback: "pages are write-protected, copied and unmapped",
            fix: "use Linux 6.8 or later",
        }
        .finding(features.move_pages, disabled.move_pages),
        FastPath {
            name: "process-madvise",
            call: "process_madvise",
            gain: "unmaps a batch of scattered pages in one call",
            fallback: "each run of pages is unmapped by a call of its own",
            fix: "use Linux 6.13 or later, or a kernel with farmem's patches",
        }
        .finding(features.process_madvise, disabled.process_madvise),
        FastPath {
            name: "writeprotectv",
            call: "UFFDIO_WRITEPROTECTV",
            gain: "freezes a batch of scattered pages in one call",
            fallback: "each run of pages is frozen by a call of its own",
            fix: "optional: use a kernel with farmem's patches (kernel-patches/)",
        }
        .finding(features.writeprotectv, disabled.writeprotectv),
    ]
}

struct FastPath {
    /// Its name in `FARMEM_DISABLE`.
    name: &'static str,
    call: &'static str,
    gain: &'static str,
    fallback: &'static str,
    fix: &'static str,
}

impl FastPath {
    fn finding(&self, present: bool, disabled: bool) -> Finding {
        let Self { name, call, gain, fallback, fix } = *self;
        if !present {
            Finding::note(name, format!("no {call}: {fallback}"), fix)
        } else if disabled {
            let fix = format!("take {name} out of {}", var::DISABLE);
            Finding::note(name, format!("{call} is switched off: {fallback}"), fix)
        } else {
            Finding::ok(name, format!("{call} {gain}"))
        }
    }
}
