//! Placement, replicas and verification, through the store's own interface.

use crate::proxy::Proxy;
use crate::watched::Watched;
use crate::{
    DEADLINE, assert_says, connect, hasty, options, refusal, servers, slabs_by_server, urls,
};
use farmem_store::conformance::{self, slot};
use farmem_store::{ErrorKind, LaneKind, Options, SlabId};
use farmem_tests::{Counter, Memserver, Run, c_program};
use std::net::TcpListener;

#[test]
fn the_embedded_store_conforms() {
    conformance::run(&Options::default());
    conformance::run_shared(&Options::default());
}

#[test]
fn one_server_conforms() {
    let server = Memserver::start("64M");
    let options = options([server.url()], 1);
    conformance::run(&options);
    conformance::run_shared(&options);
    conformance::run_shared(&Options { encrypt: Some(true), ..options });
}

#[test]
fn encrypted_replicas_conform() {
    let servers = servers(["64M"; 3]);
    conformance::run(&Options { encrypt: Some(true), ..options(urls(&servers), 2) });
}

#[test]
fn slabs_follow_free_capacity_and_spill_until_all_are_full() {
    let servers = servers(["16M", "48M"]);
    let (store, mut client) = connect(&options(urls(&servers), 1));
    (0..8).for_each(|slab| client.0.allocate(SlabId(slab)).unwrap());
    assert_eq!(slabs_by_server(&*store), [2, 6]);
    (8..16).for_each(|slab| client.0.allocate(SlabId(slab)).unwrap());
    let full = client.0.allocate(SlabId(16)).unwrap_err();
    assert_eq!(full.kind, ErrorKind::Full);
    assert_says(&full.cause, &[servers[0].address(), servers[1].address(), "is full"]);
    client.0.release(SlabId(3));
    client.add_slab(16, 1).unwrap();
}

#[test]
fn a_slab_is_refused_rather_than_given_too_few_replicas() {
    let servers = servers(["4M", "16M"]);
    let (store, mut client) = connect(&options(urls(&servers), 2));
    client.add_slab(0, 1).unwrap();
    assert_eq!(client.0.allocate(SlabId(1)).unwrap_err().kind, ErrorKind::Full);
    assert_eq!(slabs_by_server(&*store), [1, 1]);
}

#[test]
fn pages_stay_local_when_the_server_is_full() {
    let server = Memserver::start("8M");
    let run = Run::new(c_program("counters")).args(["24", "2", "2000"]);
    let outcome = run.local("4M").server(server.url()).output();
    assert_says(&outcome.assert_paged().stderr, &[server.address(), "is full"]);
    assert!(outcome.stat(Counter::PeakResidentBytes) >= 16 << 20);
}

#[test]
fn two_names_of_one_server_are_one_replica() {
    let server = Memserver::start("16M");
    let names = [server.url(), server.url().replace("127.0.0.1", "localhost")];
    connect(&options([names[1].clone()], 1)).1.add_slab(0, 1).unwrap();
    assert_says(&refusal(&options(names, 2)), &["2 replicas", "there are 1", "--replicas"]);
}

#[test]
fn servers_that_cannot_be_used_are_named() {
    let absent = format!("127.0.0.1:{}", farmem_tests::free_port());
    assert_says(
        &refusal(&options([absent.clone()], 1)),
        &[&absent, "refused", "memserver --listen"],
    );

    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = mute.local_addr().unwrap().to_string();
    assert_says(&refusal(&hasty(options([address.clone()], 1))), &[&address, "does not answer"]);

    let redis = crate::redis::Redis::start(&[]);
    let stranger = format!("127.0.0.1:{}", redis.port);
    assert_says(&refusal(&hasty(options([stranger.clone()], 1))), &[&stranger]);
}

#[test]
fn a_damaged_page_is_an_error_that_names_its_server() {
    let server = Memserver::start("16M");
    for encrypt in [false, true] {
        let proxy = Proxy::new(&server);
        let (_, mut client) =
            connect(&Options { encrypt: Some(encrypt), ..options([proxy.url.clone()], 1) });
        client.add_slab(0, 1).unwrap();
        proxy.damage();
        let error = client.expect(slot(0, 7), 1, 1).unwrap_err();
        assert_eq!(error.kind, ErrorKind::Corrupt);
        assert_says(&error.cause, &[&proxy.url]);
    }
}

#[test]
fn a_damaged_copy_is_replaced_from_its_replica() {
    let servers = servers(["64M", "32M", "16M"]);
    let proxy = Proxy::new(&servers[0]);
    let (store, mut client) =
        connect(&options([proxy.url.clone(), servers[1].url(), servers[2].url()], 2));
    client.add_slab(0, 1).unwrap();
    assert_eq!(slabs_by_server(&*store), [1, 1, 0]);
    proxy.damage();
    client.expect(slot(0, 7), 1, 1).unwrap();
    client.until("the copy is replaced", || slabs_by_server(&*store) == [0, 1, 1]).unwrap();
    servers[1].process.signal(libc::SIGKILL);
    client.expect_slab(0, 1).unwrap();
}

#[test]
fn copies_are_rebuilt_while_other_slabs_find_no_room() {
    let [staying, dying] = servers(["64M"; 2]);
    let small = Watched::start(&["--quota", "4M"]);
    small.0.process.signal(libc::SIGSTOP);
    let (store, mut client) =
        connect(&hasty(options([staying.url(), dying.url(), small.0.url()], 2)));
    for slab in 0..12 {
        client.0.allocate(SlabId(slab)).unwrap();
        client.write(slot(slab, 0), 1, 1).unwrap();
    }
    small.0.process.signal(libc::SIGCONT);
    client.until("the third server answers", || store.health()[2].up).unwrap();
    drop(dying);
    let is_rebuilt = || {
        // As over a slow network, asking for room for every slab takes longer than a deadline.
        std::thread::sleep(DEADLINE / 8);
        small.get("/metrics").contains("memserver_written_bytes_total 4096")
    };
    client.until("one copy is rebuilt", is_rebuilt).unwrap();
}

#[test]
fn a_lane_that_one_server_turns_away_is_refused() {
    let open = Memserver::start("16M");
    let crowded =
        Memserver::start_at("127.0.0.1:0", ["--capacity", "16M", "--max-connections", "1"]);
    let patient = Options { deadline: DEADLINE * 80, ..options([open.url(), crowded.url()], 1) };
    let (store, _client) = connect(&patient);
    let error = store.open_lane(LaneKind::Demand).map(drop).unwrap_err();
    assert_says(&error.to_string(), &[crowded.address(), "--max-connections"]);
}

#[test]
fn a_drained_server_hands_over_its_only_copies() {
    let [leaving, staying] = servers(["32M"; 2]);
    let (store, mut client) = connect(&options([leaving.url(), staying.url()], 1));
    (0..4).for_each(|slab| client.add_slab(slab, 1).unwrap());
    assert_eq!(slabs_by_server(&*store), [2, 2]);
    leaving.process.signal(libc::SIGTERM);
    client.until("the server exits", || leaving.process.has_ended()).unwrap();
    assert!(!leaving.process.wait().assert_success().stderr.contains("abandoned"));
    (0..4).for_each(|slab| client.expect_slab(slab, 1).unwrap());
}

#[test]
fn sixty_four_clients_share_one_server() {
    let server = Memserver::start("256M");
    let (options, all_connected) = (options([server.url()], 1), std::sync::Barrier::new(64));
    let clients: Vec<_> = (0..64).map(|version| (version, connect(&options).1)).collect();
    std::thread::scope(|scope| {
        for (version, mut client) in clients {
            let all_connected = &all_connected;
            scope.spawn(move || {
                let written = client
                    .0
                    .allocate(SlabId(0))
                    .and_then(|()| client.write(slot(0, 0), 64, version));
                all_connected.wait();
                written.unwrap();
                (0..64).for_each(|index| client.expect(slot(0, index), 1, version).unwrap());
            });
        }
    });
}
