//! Whether runahead can get at a blocked thread's registers, found by trying.

use super::{Finding, read_line};
use farmem_inspect::counter::Counter;
use farmem_inspect::reader::Reader;
use farmem_inspect::rseq::Layout;

const NAME: &str = "runahead";

pub(super) fn finding() -> Finding {
    let Some(reader) = Reader::open() else {
        return Finding::note(NAME, "off: /proc/self/mem cannot be read", "mount /proc");
    };
    let Err(refusal) = Counter::open(0) else {
        return Finding::ok(NAME, "takes registers from the page-fault counter");
    };
    let has_rseq = Layout::find().is_some() && farmem_inspect::thread_pointer(0, &reader).is_some();
    let paranoid = read_line("/proc/sys/kernel/perf_event_paranoid").and_then(|it| it.parse().ok());
    let fix = if paranoid.is_some_and(|level: i32| level > 2) && refusal.0 == libc::EACCES {
        "sudo sysctl kernel.perf_event_paranoid=2   # lets users watch only their own processes"
    } else {
        "allow perf_event_open in the seccomp profile (systemd: SystemCallFilter=perf_event_open)"
    };
    if has_rseq {
        let detail = "takes registers through rseq; with perf_event_open it would stall less";
        Finding::note(NAME, detail, fix)
    } else {
        let detail = format!("off: there is no rseq, and perf_event_open says: {refusal}");
        let mut finding = Finding::note(NAME, detail, "use glibc 2.35 or later, and allow rseq");
        finding.fixes.push(format!("or: {fix}"));
        finding
    }
}
