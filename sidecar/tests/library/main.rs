//! The library as an application uses it: a real sidecar process, and a real memory server.

mod blocks;
mod c_api;
mod death;
mod memory;
mod parsers;
mod pool;
mod prefetch;

use farmem_sidecar::parser::Resp;
use farmem_sidecar::{FarMemory, Options, Sidecar};
use farmem_tests::Memserver;
use std::time::Duration;

const LONG: Duration = Duration::from_secs(60);

fn at(url: String) -> Options {
    Options { servers: vec![url], ..Options::default() }
}

fn with_sidecar(options: &Options) -> FarMemory {
    FarMemory::with_sidecar(options, Sidecar::new(Resp::default)).unwrap()
}

/// A server, and far memory on it with `sidecar`.
fn over_tcp(sidecar: Sidecar) -> (Memserver, FarMemory) {
    let server = Memserver::start("256M");
    let far = FarMemory::with_sidecar(&at(server.url()), sidecar).unwrap();
    (server, far)
}

fn signal_sidecar(far: &FarMemory, signal: i32) {
    let pid = far.statistics().sidecar_pid.expect("the sidecar lives");
    // SAFETY: the call takes no memory, and the process is this test's own child.
    assert_eq!(unsafe { libc::kill(pid.cast_signed(), signal) }, 0);
}

fn encode(arguments: &[&[u8]]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", arguments.len()).into_bytes();
    for argument in arguments {
        request.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
    }
    request
}

/// Mirrors `bytes`, and waits for their prefetches.
fn receive(far: &FarMemory, connection: u64, bytes: &[u8]) {
    assert!(far.wait_prefetched(far.mirror(connection, bytes), LONG));
}

fn prefetched(far: &FarMemory, key: &[u8]) -> Option<Vec<u8>> {
    let mut value = vec![0; far.consumer().check_and_return(key, &mut [])?];
    far.consumer().check_and_return(key, &mut value).map(|_| value)
}
