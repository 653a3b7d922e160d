use crate::{at, with_sidecar};
use farmem_sidecar::{ErrorKind, FarMemory, Options};
use farmem_tests::{Memserver, wait_for};
use std::collections::VecDeque;

const MIB: usize = 1 << 20;

/// Issues seeded reads and writes that overlap, without waiting between them, and compares each
/// read with a model. Calls `midway` while many are under way.
pub fn check_against_model(far: &FarMemory, seed: u64, midway: impl FnOnce()) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut model = vec![0; 9 * MIB + 123];
    let region = far.allocate(model.len() as u64).unwrap();
    let (mut reads, mut midway) = (VecDeque::new(), Some(midway));
    for step in 0..1500 {
        let length = match random.u8(..200) {
            0 => random.usize(MIB..5 * MIB),
            1..40 => random.usize(..20_000),
            _ => random.usize(..300),
        };
        // Half of them crowd around the border between two slabs.
        let crowded = random.usize(4 * MIB - 9000..4 * MIB + 9000);
        let offset = if random.bool() { crowded } else { random.usize(..=model.len() - length) };
        let offset = offset.min(model.len() - length);
        let (address, bytes) = (region.at(offset as u64), &mut model[offset..][..length]);
        if random.bool() {
            random.fill(bytes);
            far.write(address, bytes).unwrap();
        } else if random.u8(..4) == 0 {
            assert!(
                far.fetch_item(b"", address, length).unwrap() == bytes,
                "seed {seed}, step {step}"
            );
        } else {
            reads.push_back((step, far.read(address, length).unwrap(), bytes.to_vec()));
        }
        if step == 700 + seed % 50 {
            far.flush().unwrap();
            midway.take().unwrap()();
        }
        while reads.len() > 64 || (step == 1499 && !reads.is_empty()) {
            let (step, request, expected) = reads.pop_front().unwrap();
            assert!(far.wait(request).unwrap() == expected, "seed {seed}, step {step}");
        }
    }
    let all = far.read(region.at(0), model.len()).unwrap();
    assert!(far.wait(all).unwrap() == model, "seed {seed}, at the end");
    far.deallocate(region).unwrap();
}

fn in_every_setup(capacity: &str, check: impl Fn(&FarMemory)) {
    let servers = [Memserver::start(capacity), Memserver::start(capacity)];
    check(&FarMemory::connect(&at(servers[0].url())).unwrap());
    let far = with_sidecar(&at(servers[1].url()));
    check(&far);
    assert!(far.statistics().sidecar_pid.is_some(), "the sidecar died");
}

#[test]
fn reads_see_earlier_writes_from_many_threads() {
    let check = |far: &FarMemory| {
        std::thread::scope(|scope| {
            for seed in 0..3 {
                scope.spawn(move || check_against_model(far, seed, || {}));
            }
        });
        // The same slabs again, which must read as zeros.
        check_against_model(far, 3, || {});
    };
    in_every_setup("64M", check);
    check(&with_sidecar(&Options::default()));
}

#[test]
fn polling_alone_completes_requests() {
    in_every_setup("8M", |far| {
        let address = far.allocate(100).unwrap().at(7);
        let requests = [far.write(address, b"abc").unwrap(), far.read(address, 4).unwrap()];
        wait_for("both", || requests.iter().all(|it| far.poll(it).unwrap()).then_some(()));
        assert_eq!(requests.map(|request| far.wait(request).unwrap()), [&b""[..], b"abc\0"]);
    });
}

#[test]
fn bad_addresses_and_a_full_server_lose_nothing() {
    in_every_setup("16M", |far| {
        let (kept, gone) = (far.allocate(100).unwrap(), far.allocate(100).unwrap());
        far.write(kept.at(96), b"kept").unwrap();
        far.deallocate(gone).unwrap();
        for error in [
            far.read(kept.at(97), 4).unwrap_err(),
            far.read(kept.at(u64::MAX), 4).unwrap_err(),
            far.write(gone.at(0), b"x").unwrap_err(),
            far.deallocate(gone).unwrap_err(),
        ] {
            assert_eq!(error.kind, ErrorKind::Config, "{error}");
        }
        for bytes in [16 << 20, u64::MAX] {
            assert_eq!(far.allocate(bytes).unwrap_err().kind, ErrorKind::Full);
        }
        far.allocate(12 << 20).expect("a refused region leaves nothing behind");
        assert_eq!(far.wait(far.read(kept.at(96), 4).unwrap()).unwrap(), b"kept");
    });
}
