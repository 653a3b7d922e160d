//! Random sequences of mapping calls, forks, reads and writes give the native bytes.
//!
//! `MODEL_SEEDS=1000` makes a soak of it.

use farmem_tests::{Memserver, NO_FAST_PATHS, Run, c_program};

const STEPS: &str = "1000";

fn compare_with_native(first_seed: u64, configure: impl Fn(Run) -> Run) {
    let seeds = std::env::var("MODEL_SEEDS").map_or(12, |text| text.parse().expect("a number"));
    for seed in first_seed..first_seed + seeds {
        let model = Run::new(c_program("model")).args([&seed.to_string(), STEPS]);
        let (native, paged) = (model.output(), configure(model.local("4M")).output());
        let (expected, found) = (native.assert_success().text(), paged.text());
        for (step, (expected, found)) in expected.lines().zip(found.lines()).enumerate() {
            assert_eq!(found, expected, "line {step} of seed {seed}");
        }
        paged.assert_paged().assert_same_as(&native);
    }
}

#[test]
fn embedded() {
    compare_with_native(0, |run| run);
}

#[test]
fn without_fast_paths() {
    compare_with_native(1_000_000, |run| run.env("FARMEM_DISABLE", NO_FAST_PATHS));
}

#[test]
fn tcp() {
    let server = Memserver::start("1G");
    compare_with_native(2_000_000, |run| run.server(server.url()));
}
