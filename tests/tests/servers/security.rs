//! Keys, isolation, limits and encryption.

use crate::bare::Bare;
use crate::proxy::Proxy;
use crate::{KeyFile, assert_says, connect, options, refusal};
use farmem_store::conformance::{Child, Pages, slot};
use farmem_store::wire::{Request, entry, status, verb};
use farmem_store::{ErrorKind, Op, Options, PAGE_BYTES, SlabId};
use farmem_tests::{Memserver, Run, binary};
use std::collections::HashSet;
use std::io::Write;
use zerocopy::{FromZeros, IntoBytes};

const SECRET: &str = "correct horse battery staple, twice over";

fn server_with(flags: &[&str]) -> Memserver {
    Memserver::start_at("127.0.0.1:0", [&["--capacity", "16M"], flags].concat())
}

fn keyed(url: String, key: &KeyFile) -> Options {
    Options { key_file: Some(key.path.clone()), ..options([url], 1) }
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}

#[test]
fn listening_beyond_loopback_needs_a_good_key() {
    // In an empty network, so that a broken guard exposes nothing.
    let server = Run::new("unshare").arg("--net").arg(binary("memserver"));
    let server = server.args(["--listen", "0.0.0.0:0", "--capacity", "16M"]);
    server.output().assert_failure(1, &["beyond loopback", "--key-file"]);
    let short = KeyFile::new("too short\n");
    server.args(short.flags()).output().assert_failure(1, &["9 bytes", "at least 32"]);
}

#[test]
fn both_sides_must_prove_the_same_key() {
    let [key, other] = [format!("{SECRET}\n"), SECRET.to_uppercase()].map(|it| KeyFile::new(&it));
    let (server, open) = (server_with(&key.flags()), server_with(&[]));
    assert_says(&refusal(&options([server.url()], 1)), &[server.address(), "requires a key"]);
    assert_says(&refusal(&keyed(server.url(), &other)), &["different key"]);
    assert_says(&refusal(&keyed(open.url(), &key)), &["has no key"]);
    connect(&keyed(server.url(), &KeyFile::new(&format!("{SECRET}\r\n"))))
        .1
        .add_slab(0, 1)
        .unwrap();
}

#[test]
fn a_recorded_handshake_holds_no_key_and_works_for_neither_side() {
    let key = KeyFile::new(SECRET);
    let server = server_with(&key.flags());
    let proxy = Proxy::new(&server);
    let _client = connect(&keyed(proxy.url.clone(), &key));
    let recorded = proxy.recorded();
    assert!(!contains(&recorded, &SECRET.as_bytes()[..12]));

    let mut replay = Bare::dial(&server);
    replay.exchange::<40>(&recorded[..40]);
    assert_eq!(replay.exchange::<40>(&recorded[80..168])[0], status::DENIED);

    let impostor = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = impostor.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let mut kept = Vec::new();
        for mut stream in impostor.incoming().flatten() {
            let _ = stream.write_all(&[&recorded[40..80], &recorded[168..208]].concat());
            kept.push(stream);
        }
    });
    assert_says(&refusal(&keyed(address, &key)), &["different key"]);
}

#[test]
fn a_client_reaches_nothing_of_another() {
    let server = server_with(&[]);
    let (_, mut owner) = connect(&options([server.url()], 1));
    (0..4).for_each(|slab| owner.add_slab(slab, 1).unwrap());
    assert_eq!(Bare::attach(&server, entry::RESUME, 1).1, status::MISSING);
    assert_eq!(Bare::attach(&server, entry::FORK, 1).1, status::MISSING);
    let (mut neighbour, _) = Bare::attach(&server, entry::CREATE, 1);
    for handle in 0..64 {
        assert_eq!(neighbour.ask(verb::READ, handle), (status::MISSING, vec![0; PAGE_BYTES]));
        neighbour.ask(verb::RELEASE, handle);
    }
    (0..4).for_each(|slab| owner.expect_slab(slab, 1).unwrap());

    owner.0.release(SlabId(0));
    owner.until("there is room", || neighbour.ask(verb::ALLOCATE, 1).0 == status::OK).unwrap();
    assert_eq!(neighbour.ask(verb::READ, 1), (status::OK, vec![0; PAGE_BYTES]));
}

#[test]
fn a_quota_covers_a_program_with_its_forks() {
    let server = server_with(&["--quota", "8M"]);
    let (store, mut client) = connect(&options([server.url()], 1));
    (0..2).for_each(|slab| client.0.allocate(SlabId(slab)).unwrap());
    let child = Child::fork(store.prepare_fork().unwrap(), |_, child| {
        assert_eq!(child.0.allocate(SlabId(2)).unwrap_err().kind, ErrorKind::Full);
        Ok(())
    });
    child.run(&mut client).unwrap();
    connect(&options([server.url()], 1)).1.add_slab(0, 1).unwrap();
}

#[test]
fn connections_are_limited() {
    let server = server_with(&["--max-connections", "2"]);
    let _seated = [1, 2].map(|token| Bare::attach(&server, entry::CREATE, token));
    assert_says(&refusal(&options([server.url()], 1)), &["too many", "--max-connections"]);
}

#[test]
fn the_server_hangs_up_on_bad_peers_and_serves_the_rest() {
    let server = server_with(&["--handshake-timeout", "2"]);
    let (_, mut client) = connect(&options([server.url()], 1));
    client.add_slab(0, 1).unwrap();
    let [mut slow, mut stranger] = [(); 2].map(|()| Bare::dial(&server));
    slow.0.write_all(b"far").unwrap();
    stranger.0.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    let (mut greedy, _) = Bare::attach(&server, entry::CREATE, 1);
    let huge = Request { verb: verb::WRITE, pages: u16::MAX.into(), ..Request::new_zeroed() };
    assert_eq!(greedy.exchange::<8>(huge.as_bytes())[1], status::MALFORMED);
    assert!([slow, stranger, greedy].iter_mut().all(Bare::is_hung_up_on));
    client.expect_slab(0, 1).unwrap();
}

#[test]
fn the_same_page_never_looks_the_same_twice_even_across_forks() {
    let server = server_with(&[]);
    let page = Pages::of(slot(0, 0), 1, 1);
    // SAFETY: the buffer is one page, and nothing else uses it.
    let plain =
        unsafe { std::slice::from_raw_parts(page.request(0, Op::Write, slot(0, 0)).buffer, 32) };
    for encrypt in [false, true] {
        let proxy = Proxy::new(&server);
        let (store, mut parent) =
            connect(&Options { encrypt: Some(encrypt), ..options([proxy.url.clone()], 1) });
        let write_twice =
            |_: &dyn farmem_store::Store, client: &mut farmem_store::conformance::Client| {
                client.0.allocate(SlabId(0))?;
                (0..2).try_for_each(|_| client.write(slot(0, 0), 1, 1))?;
                client.0.release(SlabId(0));
                Ok(())
            };
        for _ in 0..2 {
            Child::fork(store.prepare_fork().unwrap(), write_twice).run(&mut parent).unwrap();
            write_twice(&*store, &mut parent).unwrap();
        }
        let recorded = proxy.recorded();
        let is_write =
            |frame: &&[u8]| frame[..2] == [verb::WRITE, 0] && frame[4..8] == [0, 0, 1, 0];
        let pages: Vec<_> =
            recorded.windows(16 + 32).filter(is_write).map(|it| &it[16..]).collect();
        assert_eq!(pages.len(), 8);
        assert_eq!(pages.iter().collect::<HashSet<_>>().len(), if encrypt { 8 } else { 1 });
        assert_eq!(contains(&recorded, plain), !encrypt);
    }
}
