//! RDMA on real verbs. This binary runs itself in a guest with a Soft-RoCE device, where the ignored
//! tests of `inside` run; the tests here are those that need no device.

#[cfg(feature = "rdma")]
mod inside;

use farmem_tests::{Outcome, Run, binary};

fn client() -> Run {
    Run::new("true").local("8M").server("rdma://127.0.0.1:9")
}

fn server() -> Run {
    Run::new(binary("memserver")).args(["--listen", "127.0.0.1:0", "--capacity", "4M", "--rdma"])
}

fn assert_both_refuse(run: impl Fn(Run) -> Outcome, phrases: &[&str]) {
    run(client()).assert_failure(125, phrases);
    run(server()).assert_failure(1, phrases);
}

#[cfg(not(feature = "rdma"))]
#[test]
fn a_build_without_rdma_says_how_to_get_it() {
    farmem_tests::skip("the tests on an RDMA device", "built without --features rdma");
    assert_both_refuse(|run| run.output(), &["no RDMA support", "--features rdma"]);
}

#[cfg(feature = "rdma")]
mod with_rdma {
    use super::*;
    use farmem_tests::{c_program, repository};

    /// Runs a command in a mount namespace of its own, after `setup`.
    fn after(setup: &str, run: Run) -> Outcome {
        let script = format!("{setup} && exec \"$@\"");
        run.wrapped_in(["unshare", "--mount", "--map-root-user", "sh", "-c", &script, "sh"])
            .output()
    }

    #[test]
    fn no_device_is_explained() {
        let hide = "mount -t tmpfs none /sys/class";
        assert_both_refuse(|run| after(hide, run), &["no RDMA device", "rdma link add"]);
    }

    #[test]
    fn only_rdma_needs_libibverbs() {
        let hide = "mount --bind /dev/null /usr/lib/x86_64-linux-gnu/libibverbs.so.1";
        assert_both_refuse(
            |run| after(hide, run),
            &["needs libibverbs", "apt install libibverbs1"],
        );
        after(hide, Run::new(c_program("fork_heap")).arg("8").local("4M")).assert_paged();
    }

    #[test]
    fn on_soft_roce() {
        for name in super::inside::PROGRAMS {
            c_program(name);
        }
        let this = std::env::current_exe().expect("a path to this binary");
        // An emulated machine on a busy host can stall for seconds.
        let command = format!(
            "FARMEM_DEADLINE_MS=10000 '{}' --ignored --color=never --test-threads=2",
            this.display()
        );
        let guest =
            Run::new(repository().join("scripts/in-guest")).args(["--rdma", "6.12", &command]);
        let outcome = guest.limit_s(900).output();
        let report = outcome.text();
        println!("{report}");
        outcome.assert_success();
        assert!(
            report.contains("test result: ok.") && !report.contains("ok. 0 passed"),
            "{report}"
        );
    }
}
