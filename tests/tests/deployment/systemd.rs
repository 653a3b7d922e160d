use farmem_tests::{Run, bin_dir, c_program, repository};
use std::fs;

const UNITS: [&str; 3] = [
    "memserver/memserver.service",
    "deploy/systemd/myjob.service",
    "deploy/systemd/myjob.service.d/server.conf",
];

/// The directives of these units, each of which systemd 249 has. Look a new one up before adding it.
const IN_SYSTEMD_249: &str = "After BindPaths CacheDirectory CapabilityBoundingSet Description
    DeviceAllow Documentation DynamicUser Environment EnvironmentFile ExecReload ExecStart KillMode
    LimitCORE LimitMEMLOCK LimitNOFILE LoadCredential LockPersonality MemoryDenyWriteExecute MemoryMax
    MemorySwapMax NoNewPrivileges NotifyAccess OOMScoreAdjust PrivateDevices PrivateTmp PrivateUsers
    ProtectClock ProtectControlGroups ProtectHome ProtectHostname ProtectKernelLogs
    ProtectKernelModules ProtectKernelTunables ProtectProc ProtectSystem Restart
    RestrictAddressFamilies RestrictNamespaces RestrictRealtime RestrictSUIDSGID SupplementaryGroups
    SystemCallArchitectures SystemCallErrorNumber SystemCallFilter TasksMax TimeoutStopSec Type UMask
    WantedBy Wants";

#[test]
fn guest_runs_the_units_and_the_udev_rule() {
    let script =
        format!("bash tests/tests/deployment/systemd.sh {:?} {:?}", bin_dir(), c_program("job"));
    let guest = Run::new(repository().join("scripts/in-guest")).dir(repository()).limit_s(900);
    let guest = guest.args(["--systemd", "--module", "loop", "--module", "ext4", "6.12", &script]);
    let outcome = guest.output();
    assert_eq!(outcome.assert_success().text().matches("passed: ").count(), 5, "{outcome}");
}

/// That is Ubuntu 22.04's. So it reads the units just as the guest's later systemd does.
#[test]
fn the_units_use_nothing_that_systemd_249_lacks() {
    for unit in UNITS {
        let text = fs::read_to_string(repository().join(unit)).unwrap();
        let lines = text.lines().filter(|line| !line.starts_with('#'));
        for (directive, value) in lines.filter_map(|line| line.split_once('=')) {
            assert!(IN_SYSTEMD_249.split_whitespace().any(|it| it == directive), "{directive}");
            assert!(!value.contains('%'), "{unit}: 249 lacks some specifiers, such as %d: {value}");
        }
    }
}
