//! RDMA devices, as sysfs lists them, so that a build without RDMA shows them too.

use super::{Finding, read_line};
use farmem_settings::size;
use std::path::{Path, PathBuf};

const DEVICES: &str = "/sys/class/infiniband";
/// Linux's default limit on locked memory. Under it, queues and buffers may not fit.
const USUAL_MEMLOCK_BYTES: u64 = 8 << 20;

pub(super) fn findings() -> Vec<Finding> {
    let mut findings = vec![match cfg!(feature = "rdma") {
        true => Finding::ok("rdma-build", "this build speaks rdma://"),
        false => Finding::note(
            "rdma-build",
            "this build does not speak rdma://",
            "optional: build with `--features rdma`",
        ),
    }];
    let ports = ports(Path::new(DEVICES));
    if ports.is_empty() {
        let fix = "optional: load the card's driver, or try Soft-RoCE: \
                   sudo rdma link add rxe0 type rxe netdev INTERFACE";
        findings.push(Finding::note("rdma-device", "none", fix));
    } else {
        findings.extend(ports);
        findings.push(memlock());
    }
    findings
}

fn children(directory: &Path) -> Vec<PathBuf> {
    let entries = directory.read_dir().into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

fn ports(devices: &Path) -> Vec<Finding> {
    let of_device = |device: PathBuf| {
        children(&device.join("ports")).into_iter().map(move |path| port(&device, &path))
    };
    children(devices).into_iter().flat_map(of_device).collect()
}

fn port(device: &Path, port: &Path) -> Finding {
    let [device, number] = [device, port].map(|it| it.file_name().unwrap_or_default().display());
    let [state, layer, rate] =
        ["state", "link_layer", "rate"].map(|name| read_line(port.join(name)).unwrap_or_default());
    // The kernel writes the state as `4: ACTIVE`.
    let state = state.rsplit(' ').next().unwrap_or_default();
    let detail = format!("{device} port {number}: {state}, {layer}, {rate}");
    match state {
        "ACTIVE" => Finding::ok("rdma-device", detail),
        _ => Finding::note("rdma-device", detail, "bring its link up (see `rdma link show`)"),
    }
}

fn memlock() -> Finding {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the pointer is valid for a write.
    unsafe { libc::getrlimit(libc::RLIMIT_MEMLOCK, &mut limit) };
    if limit.rlim_cur == libc::RLIM_INFINITY {
        return Finding::ok("rdma-memlock", "RLIMIT_MEMLOCK is unlimited");
    }
    let enough_for = if limit.rlim_cur >= USUAL_MEMLOCK_BYTES { "a client" } else { "little" };
    Finding::note(
        "rdma-memlock",
        format!(
            "RLIMIT_MEMLOCK is {}, enough for {enough_for}: memserver --rdma locks all it lends",
            size::display(limit.rlim_cur)
        ),
        "ulimit -l unlimited, or LimitMEMLOCK=infinity in the unit",
    )
}
