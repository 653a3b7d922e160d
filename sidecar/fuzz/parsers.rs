//! On any bytes, a parser neither panics nor invents a key, and packet boundaries do not matter.
//! The first byte is the size of the packets.

#![no_main]

#[path = "../src/parser/mod.rs"]
mod parser;

use parser::{Memcached, RequestParser, Resp};

/// In place of the real limit, which no input would reach.
const MAX_KEY_BYTES: usize = 24;

fn check<P: RequestParser + Default>(stream: &[u8], packet_bytes: usize) {
    let [whole, split] = [usize::MAX, packet_bytes].map(|size| {
        let (mut parser, mut keys) = (P::default(), Vec::new());
        let verdict = stream.chunks(size).try_for_each(|packet| {
            parser.parse(packet, &mut |key, operation| keys.push((key.to_vec(), operation)))
        });
        (keys, verdict)
    });
    assert_eq!(whole, split);
    let mut rest = stream;
    for (key, _) in whole.0.iter().filter(|(key, _)| !key.is_empty()) {
        let start = rest.windows(key.len()).position(|bytes| bytes == key);
        rest = &rest[start.expect("keys come from the stream, in order") + key.len()..];
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((&size, stream)) = input.split_first() {
        check::<Resp>(stream, usize::from(size) + 1);
        check::<Memcached>(stream, usize::from(size) + 1);
    }
});
