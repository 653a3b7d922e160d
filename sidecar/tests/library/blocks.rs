//! Items travel without the rest of their pages, and are checked all the same.

use crate::{at, encode, prefetched, receive, with_sidecar};
use farmem_sidecar::{ErrorKind, FarMemory, Options, Region};
use farmem_tests::Memserver;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

const ITEMS: u8 = 200;
const VALUE_BYTES: usize = 200;
/// Where a greeting has its features.
const FEATURES_AT: usize = 9;

/// What a relay has seen of a server's answers, and what it does to them.
#[derive(Default)]
struct Tap {
    bytes: AtomicUsize,
    /// Flips a bit in each run of a value's bytes.
    corrupts: AtomicBool,
    /// Makes the server look like one of the first release.
    hides_features: bool,
}

impl Tap {
    fn forward(&self, mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
        let (mut buffer, mut total) = (vec![0; 1 << 20], 0);
        while let count @ 1.. = from.read(&mut buffer)? {
            let piece = &mut buffer[..count];
            if self.hides_features && (total..total + count).contains(&FEATURES_AT) {
                piece[FEATURES_AT - total] = 0;
            }
            if self.corrupts.load(SeqCst) {
                piece.iter_mut().filter(|byte| **byte == b'v').for_each(|byte| *byte ^= 1);
            }
            total += count;
            self.bytes.fetch_add(count, SeqCst);
            to.write_all(piece)?;
        }
        Ok(())
    }

    fn start(self, server: &Memserver) -> (Arc<Self>, Options) {
        let (listener, tap) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(self));
        let options = at(format!("tcp://{}", listener.local_addr().unwrap()));
        let (address, theirs) = (server.address().to_owned(), tap.clone());
        std::thread::spawn(move || -> io::Result<()> {
            loop {
                let (client, server, tap) =
                    (listener.accept()?.0, TcpStream::connect(&address)?, theirs.clone());
                let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
                client.set_nodelay(true).and(server.set_nodelay(true))?;
                std::thread::spawn(move || io::copy(&mut from, &mut to));
                std::thread::spawn(move || tap.forward(server, client));
            }
        });
        (tap, options)
    }
}

fn value_of(key: u8) -> Vec<u8> {
    [vec![key], vec![b'v'; VALUE_BYTES - 1]].concat()
}

/// Each item has a page of its own. Some lie across two blocks.
fn offset_of(key: u8) -> u64 {
    u64::from(key) * (4096 + 16)
}

fn write_items(far: &FarMemory) -> Region {
    let region = far.allocate(1 << 20).unwrap();
    let write = |key| far.write_item(&[key], region.at(offset_of(key)), &value_of(key)).unwrap();
    Vec::from_iter((0..ITEMS).map(write)).into_iter().for_each(|it| drop(far.wait(it).unwrap()));
    region
}

/// Prefetches and checks every item, and gives the bytes that came from the server for each.
fn bytes_an_item(tap: Tap, encrypt: bool) -> usize {
    let server = Memserver::start("64M");
    let (tap, options) = tap.start(&server);
    let far = with_sidecar(&Options { encrypt: Some(encrypt), ..options });
    write_items(&far);
    let before = tap.bytes.load(SeqCst);
    receive(&far, 1, &Vec::from_iter((0..ITEMS).flat_map(|key| encode(&[b"GET", &[key]]))));
    (0..ITEMS).for_each(|key| assert_eq!(prefetched(&far, &[key]), Some(value_of(key))));
    (tap.bytes.load(SeqCst) - before) / usize::from(ITEMS)
}

#[test]
fn a_prefetch_moves_only_the_blocks_of_its_item() {
    for encrypt in [false, true] {
        let bytes = bytes_an_item(Tap::default(), encrypt);
        assert!((VALUE_BYTES..600).contains(&bytes), "{bytes} bytes an item");
    }
}

#[test]
fn a_server_without_the_feature_sends_whole_pages() {
    assert!(bytes_an_item(Tap { hides_features: true, ..Tap::default() }, true) >= 4096);
}

#[test]
fn a_damaged_block_is_never_returned() {
    let server = Memserver::start("64M");
    let (tap, options) = Tap::default().start(&server);
    let far = FarMemory::connect(&options).unwrap();
    let region = write_items(&far);
    tap.corrupts.store(true, SeqCst);
    let error = far.wait(far.read(region.at(offset_of(7)), VALUE_BYTES).unwrap()).unwrap_err();
    assert_eq!(error.kind, ErrorKind::Corrupt, "{error}");
}
