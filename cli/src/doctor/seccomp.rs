//! Seccomp filters, found by trying each call that the pager makes.

use super::Finding;
use farmem_launch::Error;
use farmem_settings::{JobSettings, Settings, Spill};
use farmem_sys::seccomp::{self, Need, Uses, Verdict};

const NAME: &str = "seccomp";

pub(super) fn finding(settings: Option<&(Settings, JobSettings)>) -> Finding {
    if !seccomp::is_filtered() {
        return Finding::ok(NAME, "no filter");
    }
    let servers = settings.map_or(&[][..], |(settings, _)| &settings.servers);
    let spills = settings.is_some_and(|(_, job)| job.spill != Spill::Off);
    let is_file = |url: &String| farmem_store::directory_of(url).is_some();
    let uses = Uses {
        network: !servers.iter().all(is_file),
        files: spills || servers.iter().any(is_file),
        userfaultfd_call: farmem_uffd::open_device().is_err(),
    };
    let lacking = seccomp::lacking(uses, None);
    if !lacking.is_empty() {
        let cause = format!("a seccomp filter forbids {}, so nothing can page", lacking.join(", "));
        return Finding::fail(NAME, Error::new(cause, allow(&lacking)));
    }
    let optional = seccomp::survey(None, |call| call.need == Need::Optional);
    let is_forbidden =
        |verdict| ![Verdict::Allowed, Verdict::Fails(libc::ENOSYS)].contains(&verdict);
    let forbidden = optional.iter().filter(|&&(_, verdict)| is_forbidden(verdict));
    match forbidden.map(|(call, _)| call.name).collect::<Vec<_>>() {
        names if names.is_empty() => {
            Finding::ok(NAME, "the filter allows every call that farmem makes")
        }
        names => {
            let detail = format!(
                "a seccomp filter forbids {}; farmem pages without them, more slowly",
                names.join(", ")
            );
            Finding::note(NAME, detail, allow(&names))
        }
    }
}

fn allow(names: &[&str]) -> String {
    format!("allow them; in a systemd unit, add SystemCallFilter={}", names.join(" "))
}
