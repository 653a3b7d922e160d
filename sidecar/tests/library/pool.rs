//! A sidecar on several servers, some of which fail.

use crate::memory::check_against_model;
use crate::{encode, prefetched, receive, signal_sidecar, with_sidecar};
use farmem_sidecar::{FarMemory, Options, Region};
use farmem_tests::{Memserver, wait_for};

const SLAB_BYTES: u64 = 4 << 20;
const SLABS: u8 = 4;

fn pool(count: usize, capacity: &str, replicas: u32) -> (Vec<Memserver>, FarMemory) {
    let servers = Vec::from_iter((0..count).map(|_| Memserver::start(capacity)));
    let urls = servers.iter().map(Memserver::url).collect();
    (servers, with_sidecar(&Options { servers: urls, replicas, ..Options::default() }))
}

/// Writes an item in each slab, and waits for that.
fn write_items(far: &FarMemory, region: Region, version: u8) {
    for key in 0..SLABS {
        let address = region.at(u64::from(key) * SLAB_BYTES + 100);
        far.wait(far.write_item(&[key], address, &[key, version]).unwrap()).unwrap();
    }
}

fn assert_prefetched(far: &FarMemory, version: u8) {
    for key in 0..SLABS {
        far.drop_item(&[key]);
        receive(far, 1, &encode(&[b"GET", &[key]]));
        assert_eq!(prefetched(far, &[key]), Some(vec![key, version]));
    }
}

fn kill(server: Memserver) {
    server.process.signal(libc::SIGKILL);
    server.process.wait();
}

#[test]
fn items_are_prefetched_from_more_than_one_server_holds() {
    let (_servers, far) = pool(2, "8M", 1);
    write_items(&far, far.allocate(u64::from(SLABS) * SLAB_BYTES).unwrap(), 1);
    assert_prefetched(&far, 1);
}

#[test]
fn prefetching_goes_on_when_a_replica_dies() {
    let (mut servers, far) = pool(3, "64M", 2);
    let region = far.allocate(u64::from(SLABS) * SLAB_BYTES).unwrap();
    write_items(&far, region, 1);
    check_against_model(&far, 5, || kill(servers.remove(0)));
    assert_prefetched(&far, 1);
    write_items(&far, region, 2);
    assert_prefetched(&far, 2);
}

#[test]
fn the_sidecar_writes_to_a_server_that_has_restarted() {
    let (mut servers, far) = pool(2, "64M", 2);
    let region = far.allocate(u64::from(SLABS) * SLAB_BYTES).unwrap();
    write_items(&far, region, 1);
    let address = servers[0].address().to_owned();
    kill(servers.remove(0));
    let restarted = Memserver::start_at(&address, ["--capacity", "64M"]);
    // A server that drains ends once its slabs are whole somewhere else.
    servers[0].process.signal(libc::SIGTERM);
    wait_for("the slabs to move", || {
        write_items(&far, region, 2);
        servers[0].process.has_ended().then_some(())
    });
    assert_prefetched(&far, 2);
    write_items(&far, region, 3);
    assert_prefetched(&far, 3);
    assert!(!restarted.process.has_ended());
}

#[test]
fn the_application_takes_over_a_pool() {
    let (mut servers, far) = pool(3, "64M", 2);
    check_against_model(&far, 6, || signal_sidecar(&far, libc::SIGKILL));
    check_against_model(&far, 7, || kill(servers.remove(1)));
}
