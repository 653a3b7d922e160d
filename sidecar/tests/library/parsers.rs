use crate::encode;
use farmem_sidecar::MAX_KEY_BYTES;
use farmem_sidecar::parser::Operation::{self, Delete, Read, Write};
use farmem_sidecar::parser::{Memcached, RequestParser, Resp};
use proptest::collection::vec;
use proptest::prelude::*;

type Keys = Vec<(Vec<u8>, Operation)>;

/// The keys in `stream` when it arrives `packet` bytes at a time, and whether all of it parsed.
fn parse<P: RequestParser + Default>(stream: &[u8], packet: usize) -> (Keys, bool) {
    let (mut parser, mut keys) = (P::default(), Keys::new());
    let mut found = |key: &[u8], operation| keys.push((key.to_vec(), operation));
    let parsed = stream.chunks(packet).all(|bytes| parser.parse(bytes, &mut found).is_ok());
    (keys, parsed)
}

fn assert_keys<P: RequestParser + Default>(stream: &str, keys: &[(&str, Operation)], ok: bool) {
    let keys: Keys = keys.iter().map(|&(key, operation)| (key.into(), operation)).collect();
    for packet in 1..=stream.len() {
        assert_eq!(parse::<P>(stream.as_bytes(), packet), (keys.clone(), ok), "{stream:?}");
    }
}

#[test]
fn resp_finds_keys_and_never_values() {
    assert_keys::<Resp>(
        "*3\r\n$3\r\nset\r\n$1\r\na\r\n$7\r\nGET x\r\n\r\n*0\r\n*1\r\n$4\r\nPING\r\n\
         *2\r\n$3\r\nGET\r\n$0\r\n\r\nMSET b 1 c 2\r\n\r\n  mget  d e\nDEL f\r\nINCRBY g 5\r\n\
         HGET h i\r\nMGET j \"k l\" m\r\n",
        &[
            ("a", Write),
            ("", Read),
            ("b", Write),
            ("c", Write),
            ("d", Read),
            ("e", Read),
            ("f", Delete),
            ("g", Read),
            ("j", Read),
        ],
        true,
    );
}

#[test]
fn memcached_finds_keys_and_never_values() {
    assert_keys::<Memcached>(
        "set a 0 0 7 noreply\r\nget x\r\n\r\nget b c\r\ngat 60 d\r\nadd y 0 0 0\r\n\r\n\
         append e 0 0 1\r\n!\r\ndelete f noreply\r\nincr g 1\r\nms h 2 T0\r\nhi\r\nmg i v\r\nmn\r\n",
        &[
            ("a", Write),
            ("b", Read),
            ("c", Read),
            ("d", Read),
            ("e", Read),
            ("f", Delete),
            ("g", Read),
            ("h", Write),
            ("i", Read),
        ],
        true,
    );
}

#[test]
fn broken_framing_is_refused() {
    for bad in ["*x", "*-1\r\n", "*1\r\n:1", "*1\r\n$1\r\nab", "*1\r\n$99999999999999999999999"] {
        assert_keys::<Resp>(&format!("GET a\r\n{bad}"), &[("a", Read)], false);
    }
    for bad in ["frob\r\n", "add k 0 0 -1\r\n", "add k 0 0\r\n", "add k 0 0 99999999999\r\n"] {
        assert_keys::<Memcached>(&format!("get a\r\n{bad}"), &[("a", Read)], false);
    }
}

#[test]
fn a_key_past_the_limit_is_passed_over() {
    let (longest, too_long) = (vec![b'a'; MAX_KEY_BYTES], vec![b'b'; MAX_KEY_BYTES + 1]);
    let expected = (vec![(longest.clone(), Read), (b"c".to_vec(), Read)], true);
    let resp = encode(&[b"MGET", &longest, &too_long, b"c"]);
    let text = [b"get", &longest[..], &too_long, b"c\r\n"].join(&b' ');
    for packet in [1000, usize::MAX] {
        assert!(parse::<Resp>(&resp, packet) == expected);
        assert!(parse::<Memcached>(&text, packet) == expected);
    }
}

proptest! {
    #[test]
    fn resp_finds_binary_keys_in_any_packets(
        requests in vec((0..3_usize, vec(any::<u8>(), 0..40), vec(any::<u8>(), 0..40)), 0..20),
        packet in 1..100_usize,
    ) {
        let (mut stream, mut keys) = (Vec::new(), Keys::new());
        for (kind, key, value) in requests {
            let (name, operation) = [(b"GET", Read), (b"SET", Write), (b"del", Delete)][kind];
            stream.extend(encode(&[name, &key[..], &value][..2 + usize::from(operation == Write)]));
            keys.push((key, operation));
        }
        prop_assert_eq!(parse::<Resp>(&stream, packet), (keys, true));
    }

    #[test]
    fn packet_boundaries_never_matter(
        stream in "(\\*[0-3]\r\n|\\$[0-3]\r\n|get|set|ms|MGET| |\r\n|[0-9]|k|\"|.){0,40}",
        packet in 1..8_usize,
    ) {
        let stream = stream.as_bytes();
        prop_assert_eq!(parse::<Resp>(stream, packet), parse::<Resp>(stream, usize::MAX));
        prop_assert_eq!(parse::<Memcached>(stream, packet), parse::<Memcached>(stream, usize::MAX));
    }
}
