//! The server against a model of the protocol, and both ends against arbitrary bytes.

use farmem_memserver::fuzzing::{both_ends, client_handshake, small_server};
use farmem_store::PAGE_BYTES;
use farmem_store::wire::{CALL_BYTES, Request, Response, status, verb};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::HashMap;
use zerocopy::{FromBytes, IntoBytes};

const HANDSHAKE_BYTES: usize = 80;

fn request(verb: u8, handle: u64, index: u16, pages: u16) -> Request {
    let (handle, index, pages) = (handle.into(), index.into(), pages.into());
    Request { verb, reserved: 0, cpu: 0.into(), index, pages, handle }
}

fn valid_request() -> impl Strategy<Value = Request> {
    let plain = prop::sample::select(&[
        verb::PING,
        verb::ALLOCATE,
        verb::ALLOCATE,
        verb::RELEASE,
        verb::CALL,
    ]);
    prop_oneof![
        (plain, 1..4_u64).prop_map(|(verb, handle)| request(verb, handle, 0, 0)),
        (verb::READ..=verb::WRITE, 1..4_u64, 1016..1021_u16, 1..5_u16)
            .prop_map(|(verb, handle, index, pages)| request(verb, handle, index, pages)),
    ]
}

/// For each handle, the byte that fills each written slot.
#[derive(Default)]
struct Model(HashMap<u64, HashMap<u16, u8>>);

impl Model {
    fn answer(&mut self, request: &Request, filler: u8) -> (u8, Vec<u8>) {
        let (handle, is_full) = (request.handle.get(), self.0.len() == 2);
        let slots = request.index.get()..request.index.get() + request.pages.get();
        match (request.verb, self.0.get_mut(&handle)) {
            (verb::READ | verb::WRITE, None) => {
                return (status::MISSING, vec![0; request.answer_bytes()]);
            }
            (verb::READ, Some(slab)) => {
                let page = |slot| [slab.get(&slot).copied().unwrap_or(0); PAGE_BYTES];
                return (status::OK, slots.flat_map(page).collect());
            }
            (verb::CALL, _) => return (status::UNSUPPORTED, vec![filler; CALL_BYTES]),
            (verb::ALLOCATE, None) if is_full => return (status::FULL, Vec::new()),
            (verb::ALLOCATE, None) => drop(self.0.insert(handle, HashMap::new())),
            (verb::WRITE, Some(slab)) => slab.extend(slots.map(|slot| (slot, filler))),
            (verb::RELEASE, _) => drop(self.0.remove(&handle)),
            _ => {}
        }
        (status::OK, Vec::new())
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_server_follows_the_model(requests in vec(valid_request(), 0..80), piece_bytes in 1..20_000_usize) {
        let mut input = client_handshake();
        for (filler, request) in (1..).zip(&requests) {
            input.extend(request.as_bytes());
            input.extend(vec![filler; request.payload_bytes()]);
        }
        let output = small_server().serve_bytes(&input, piece_bytes);
        let (mut rest, mut model) = (&output[HANDSHAKE_BYTES..], Model::default());
        for (filler, request) in (1..).zip(&requests) {
            let (response, after) = Response::read_from_prefix(rest).unwrap();
            let (status, payload) = model.answer(request, filler);
            prop_assert_eq!((response.verb, response.status), (request.verb, status));
            rest = after.strip_prefix(&payload[..]).expect("wrong pages");
        }
        prop_assert!(rest.is_empty());
    }

    #[test]
    fn arbitrary_bytes_do_no_harm(input in vec(prop_oneof![Just(0), 0..8_u8, any::<u8>()], 0..300)) {
        both_ends(&input);
    }
}

#[test]
fn a_frame_past_the_limits_ends_the_connection() {
    for (verb, index, pages) in [
        (0, 0, 0),
        (9, 0, 0),
        (verb::WRITE, 0, 257),
        (verb::READ, 1023, 2),
        (verb::PING, 0, 1),
        (verb::READ_BLOCKS, 0, 2),
        (verb::READ_BLOCKS, 1024, 1),
    ] {
        let frames = [request(verb, 1, index, pages), request(verb::PING, 0, 0, 0)];
        let output =
            small_server().serve_bytes(&[&client_handshake(), frames.as_bytes()].concat(), 100);
        let response = Response::read_from_bytes(&output[HANDSHAKE_BYTES..]).unwrap();
        assert_eq!(response.status, status::MALFORMED);
    }
}

#[test]
fn blocks_of_a_page_are_sent_alone() {
    let page = Vec::from_iter((0..16).flat_map(|block| [block; 256]));
    let blocks = |reserved| Request { reserved, ..request(verb::READ_BLOCKS, 1, 1023, 1) };
    let frames = [request(verb::ALLOCATE, 1, 0, 0), request(verb::WRITE, 1, 1023, 1)];
    let reads = [blocks(0xef), blocks(0x21)];
    let input = [&client_handshake(), frames.as_bytes(), &page, reads.as_bytes()].concat();
    let output = small_server().serve_bytes(&input, 100);
    let (answer, refusal) = output[HANDSHAKE_BYTES + 3 * size_of::<Response>()..].split_at(512);
    assert_eq!(answer, &page[14 * 256..]);
    assert_eq!(Response::read_from_bytes(refusal).unwrap().status, status::MALFORMED);
}

/// The bytes are spelled out, so that no change to the frames can change them too.
#[test]
fn version_1_stays_as_it_is() {
    let page = [0xab; PAGE_BYTES];
    let client: [&[u8]; 12] = [
        b"farmem\x01\0\0",
        &[0; 31],
        b"\x01\0\0\0\0\0\0\0",
        &[0; 48 + 32],
        b"\x01\0\xff\xff\0\0\0\0\0\0\0\0\0\0\0\0",
        b"\x02\0\xff\xff\0\0\0\0\x09\0\0\0\0\0\0\0",
        b"\x05\0\xff\xff\x03\0\x01\0\x09\0\0\0\0\0\0\0",
        &page,
        b"\x03\0\xff\xff\0\0\0\0\x08\0\0\0\0\0\0\0",
        b"\x04\0\xff\xff\x03\0\x01\0\x09\0\0\0\0\0\0\0",
        b"\x06\0\xff\xff\0\0\0\0",
        &[0; 8],
    ];
    let output = small_server().serve_bytes(&client.concat(), 1 << 20);
    assert_eq!(output[..16], *b"farmem\x01\0\0\0\0\0\0\0\0\0");
    let after_hello: [&[u8]; 5] = [
        &[0; 40],
        b"\x01\0\0\0\x02\0\0\0\x02\0\0\0\x01\0\0\0\x05\0\0\0\x01\0\0\0\x03\0\0\0\x01\0\0\0",
        b"\x04\0\0\0\x01\0\0\0",
        &page,
        b"\x06\0\0\0\x01\0\0\0",
    ];
    let ends = output.len() - 4;
    assert_eq!(output[40..ends], after_hello.concat()[..ends - 40]);
    for piece_bytes in [1, 7, 5000] {
        assert_eq!(farmem_store::fuzzing::client(&output, piece_bytes), 6);
    }
}
