//! Bounded waits for something that another process does.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

const LIMIT: Duration = Duration::from_secs(90);
const PERIOD: Duration = Duration::from_millis(10);

/// Calls `probe` until it gives a value, and panics if `what` takes over 90 s.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < LIMIT, "gave up waiting for {what}");
        std::thread::sleep(PERIOD);
    }
}

/// A loopback port on which nothing listens, for a server that cannot pick its own.
///
/// A closed connection keeps the kernel from giving it to another test for a minute. A server gets
/// past that with `SO_REUSEADDR`.
pub fn free_port() -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a loopback port");
    let address = listener.local_addr().expect("a bound socket");
    let _client = TcpStream::connect(address).expect("our own listener");
    // The end that closes first is the one that stays in `TIME_WAIT`.
    drop(listener.accept().expect("our own client"));
    address.port()
}

/// Connects to a loopback port as soon as something listens there.
#[track_caller]
pub fn wait_for_port(port: u16) -> TcpStream {
    let connect = || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).ok();
    wait_for(&format!("a server on port {port}"), connect)
}
