//! Jobs under runc, which Docker and Kubernetes both use, set up as each of them would.

use crate::packaged_file;
use farmem_tests::{Outcome, Run, Stats, TempDir, binary, c_program, library};
use serde_json::{Value, json};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

const DEVICE: &str = "/dev/userfaultfd";
const LIMIT_BYTES: u64 = 64 << 20;
const JOB: &str = "/opt/job burst 2 60";
const DOCKER_CAPABILITIES: &str = "CHOWN DAC_OVERRIDE FSETID FOWNER MKNOD NET_RAW SETGID SETUID \
    SETFCAP SETPCAP NET_BIND_SERVICE SYS_CHROOT KILL AUDIT_WRITE";
const DOCKER: [&str; 2] = [
    "golang-github-docker-docker-dev",
    "usr/share/gocode/src/github.com/docker/docker/profiles/seccomp/default.json",
];
const PODMAN: [&str; 2] = ["golang-github-containers-common", "usr/share/containers/seccomp.json"];

/// An image of this machine's `/usr`, the file `farmem` and the job, with a volume at `/spill`.
struct Container {
    bundle: TempDir,
    spec: Value,
}

impl Container {
    fn new(capabilities: &str) -> Self {
        // The spill directory must be on a disk, which /tmp may not be.
        let bundle = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (root, spill) = (bundle.path().join("rootfs"), bundle.path().join("spill"));
        for directory in [&root.join("var/tmp"), &spill] {
            fs::create_dir_all(directory).unwrap();
            fs::set_permissions(directory, fs::Permissions::from_mode(0o1777)).unwrap();
        }
        for name in ["bin", "lib", "lib64"] {
            symlink(format!("usr/{name}"), root.join(name)).unwrap();
        }
        let capabilities: Vec<_> =
            capabilities.split_whitespace().map(|name| format!("CAP_{name}")).collect();
        let namespaces = ["pid", "network", "ipc", "uts", "mount"].map(|it| json!({"type": it}));
        let spec = json!({
            "ociVersion": "1.0.2",
            "root": {"path": "rootfs"},
            "process": {
                "cwd": "/",
                "env": ["PATH=/opt:/usr/bin", "FARMEM_STATS=/spill/stats"],
                "user": {"uid": 0, "gid": 0},
                "capabilities":
                    {"bounding": capabilities, "effective": capabilities, "permitted": capabilities},
            },
            "mounts": [
                {"destination": "/proc", "type": "proc", "source": "proc"},
                {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
                {"destination": "/sys", "type": "sysfs", "source": "sysfs", "options": ["ro"]},
                {"destination": "/sys/fs/cgroup", "type": "cgroup", "source": "cgroup", "options": ["ro"]},
            ],
            "linux": {
                // Being relative, it is below the cgroup of the tests.
                "cgroupsPath": format!("farmem-test{}", bundle.path().file_name().unwrap().display()),
                "namespaces": namespaces,
                "resources": {
                    "memory": {"limit": LIMIT_BYTES, "swap": LIMIT_BYTES},
                    "devices": [{"allow": false, "access": "rwm"}],
                },
                "readonlyPaths": ["/proc/sys"],
            },
        });
        Self { bundle, spec }
            .mount("/usr".as_ref(), "/usr", "ro")
            .mount(&binary("farmem"), "/opt/farmem", "ro")
            .mount(&c_program("job"), "/opt/job", "ro")
            .mount(&spill, "/spill", "rw")
    }

    fn mount(mut self, source: &Path, destination: &str, mode: &str) -> Self {
        let mount =
            json!({"source": source, "destination": destination, "options": ["bind", mode]});
        self.spec["mounts"].as_array_mut().unwrap().push(mount);
        self
    }

    /// As `--device` does, on a machine where this group has the device.
    fn device(mut self, gid: u32) -> Self {
        let number = fs::metadata(DEVICE).unwrap().rdev();
        let device = json!({
            "path": DEVICE, "type": "c", "major": libc::major(number), "minor": libc::minor(number),
            "fileMode": 0o660, "gid": gid, "allow": true, "access": "rwm",
        });
        self.spec["linux"]["resources"]["devices"].as_array_mut().unwrap().push(device.clone());
        self.spec["linux"]["devices"] = json!([device]);
        self
    }

    /// An engine's profile has rules for some architectures and capabilities only, which it picks.
    fn seccomp(mut self, [package, path]: [&str; 2]) -> Self {
        let text = fs::read(packaged_file(package, path)).unwrap();
        let mut profile: Value = serde_json::from_slice(&text).unwrap();
        let mut facts =
            self.spec["process"]["capabilities"]["bounding"].as_array().unwrap().clone();
        facts.push("amd64".into());
        profile["syscalls"].as_array_mut().unwrap().retain(|rule| {
            let holds = |list: &Value| Some(list.as_array()?.iter().any(|it| facts.contains(it)));
            ["arches", "caps"].iter().all(|key| {
                holds(&rule["includes"][key]) != Some(false)
                    && holds(&rule["excludes"][key]) != Some(true)
            })
        });
        self.spec["linux"]["seccomp"] = profile;
        self
    }

    fn run(&mut self, command: &str) -> Outcome {
        self.spec["process"]["args"] = command.split(' ').collect();
        fs::write(self.bundle.path().join("config.json"), self.spec.to_string()).unwrap();
        self.runc(&["run", "job"])
    }

    fn runc(&self, words: &[&str]) -> Outcome {
        Run::new("runc").args(["--root", "state"]).args(words).dir(&self.bundle).output()
    }

    #[track_caller]
    fn assert_saves_the_job(&mut self, flags: &str) {
        let outcome = self.run(&format!("farmem run {flags}-- {JOB}"));
        assert_eq!(outcome.assert_success().stderr, "");
        let stats = Stats::read(&self.bundle.path().join("spill/stats"));
        assert_eq!(stats["job_limit_bytes"], LIMIT_BYTES, "{stats:?}");
        assert!(stats["pages_fetched"] > 5000 && stats["job_peak_disk_bytes"] > 0, "{stats:?}");
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        self.runc(&["delete", "--force", "job"]);
    }
}

#[test]
fn docker_kills_the_job_and_farmem_saves_it_with_only_the_device() {
    let mut container = Container::new(DOCKER_CAPABILITIES).seccomp(DOCKER).device(0);
    container.run("/opt/job fill 120 1").assert_failure(137, &[]);
    container.assert_saves_the_job("");
}

#[test]
fn podmans_profile_does_as_well() {
    Container::new(DOCKER_CAPABILITIES).seccomp(PODMAN).device(0).assert_saves_the_job("");
}

#[test]
fn without_the_device_farmem_says_how_to_pass_it() {
    let mut container = Container::new(DOCKER_CAPABILITIES).seccomp(DOCKER);
    let phrases = ["a seccomp filter forbids it", "--device /dev/userfaultfd"];
    container.run(&format!("farmem run -- {JOB}")).assert_failure(125, &phrases);
}

/// The library is installed, as `deploy/Containerfile` has it.
#[test]
fn an_ordinary_user_needs_no_capability_and_no_writable_image() {
    let container = Container::new("").seccomp(DOCKER).device(990);
    let mut container = container.mount(&library(), "/opt/libfarmem.so", "ro");
    container.spec["root"]["readonly"] = true.into();
    container.spec["process"]["noNewPrivileges"] = true.into();
    container.spec["process"]["user"] = json!({"uid": 1000, "gid": 1000, "additionalGids": [990]});
    container.assert_saves_the_job("--spill /spill ");
}

/// The security context of `deploy/kubernetes/job.yaml`.
#[test]
fn one_capability_stands_in_for_the_device() {
    let mut container = Container::new("SYS_PTRACE").mount(&library(), "/opt/libfarmem.so", "ro");
    container.spec["root"]["readonly"] = true.into();
    container.spec["process"]["noNewPrivileges"] = true.into();
    container.assert_saves_the_job("--spill /spill ");
}
