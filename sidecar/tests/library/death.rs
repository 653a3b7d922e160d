use crate::memory::check_against_model;
use crate::{LONG, at, over_tcp, prefetched, receive, signal_sidecar, with_sidecar};
use farmem_sidecar::parser::Resp;
use farmem_sidecar::{ErrorKind, Options, Sidecar};
use farmem_tests::{Memserver, wait_for};
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;

#[test]
fn requests_under_way_survive_the_sidecar() {
    for seed in 0..6 {
        // The server has no slab to spare for the takeover.
        let server = Memserver::start("12M");
        let far = with_sidecar(&if seed < 5 { at(server.url()) } else { Options::default() });
        check_against_model(&far, seed, || signal_sidecar(&far, libc::SIGKILL));
        assert_eq!(far.statistics().sidecar_pid, None);
        check_against_model(&far, seed + 100, || {});
    }
}

#[test]
fn a_hung_sidecar_is_killed_and_its_items_are_not_trusted() {
    let (_server, far) = over_tcp(Sidecar::new(Resp::default));
    let address = far.allocate(4096).unwrap().at(0);
    far.write_item(b"k", address, b"old").unwrap();
    receive(&far, 1, b"GET k\r\n");
    assert_eq!(prefetched(&far, b"k").unwrap(), b"old");

    signal_sidecar(&far, libc::SIGSTOP);
    // More than the ring holds, so this thread waits with the driver locked.
    receive(&far, 1, &b"PING\r\n".repeat(1 << 20));
    assert_eq!(far.statistics().sidecar_pid, None);
    far.forget_item(b"k");
    assert_eq!(prefetched(&far, b"k"), None);
    assert_eq!(far.wait(far.read(address, 3).unwrap()).unwrap(), b"old");
}

static HOLD_NEXT_PAGE: AtomicBool = AtomicBool::new(false);

/// Relays one connection. If told to, it keeps a page back, and hands it over with the socket.
fn relay(mut client: TcpStream, server: &str, held: &mpsc::Sender<(Vec<u8>, TcpStream)>) {
    let mut server = TcpStream::connect(server).unwrap();
    let (mut from, mut to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
    thread::spawn(move || io::copy(&mut from, &mut to));
    let mut bytes = vec![0; 1 << 16];
    while let Ok(count @ 1..) = client.read(&mut bytes) {
        if count >= 4096 && HOLD_NEXT_PAGE.swap(false, SeqCst) {
            bytes.truncate(count);
            let _ = client.read_to_end(&mut bytes);
            return held.send((bytes, server)).unwrap();
        }
        server.write_all(&bytes[..count]).unwrap();
    }
}

#[test]
fn a_late_write_of_the_dead_sidecar_does_no_harm() {
    let (server, listener) = (Memserver::start("64M"), TcpListener::bind("127.0.0.1:0").unwrap());
    let (options, target) =
        (at(listener.local_addr().unwrap().to_string()), server.address().to_owned());
    let (holder, held) = mpsc::channel();
    thread::spawn(move || {
        for client in listener.incoming() {
            let (target, holder) = (target.clone(), holder.clone());
            thread::spawn(move || relay(client.unwrap(), &target, &holder));
        }
    });
    let far = with_sidecar(&options);
    let region = far.allocate(8192).unwrap();
    far.wait(far.write(region.at(0), &[1; 8192]).unwrap()).unwrap();

    HOLD_NEXT_PAGE.store(true, SeqCst);
    far.write(region.at(0), &[2; 4096]).unwrap();
    far.flush().unwrap();
    wait_for("the write to be held", || (!HOLD_NEXT_PAGE.load(SeqCst)).then_some(()));
    signal_sidecar(&far, libc::SIGKILL);
    far.wait(far.write(region.at(0), &[3; 4096]).unwrap()).unwrap();

    let (late, mut socket) = held.recv_timeout(LONG).unwrap();
    socket.write_all(&late).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    // The server hangs up once it has dealt with the write.
    let _ = socket.read_to_end(&mut Vec::new());
    let pages = far.wait(far.read(region.at(0), 8192).unwrap()).unwrap();
    assert!(pages == [[3; 4096], [1; 4096]].concat());
}

#[test]
fn a_lost_server_is_an_error_that_names_it() {
    let server = Memserver::start("64M");
    let far = with_sidecar(&Options { servers: vec![server.url()], ..Options::default() });
    let address = far.allocate(4096).unwrap().at(0);
    far.wait(far.write_item(b"k", address, b"value").unwrap()).unwrap();
    let name = server.address().to_owned();
    server.process.signal(libc::SIGKILL);
    server.process.wait();

    receive(&far, 1, b"GET k\r\n");
    assert_eq!(prefetched(&far, b"k"), None);
    let error = far.read(address, 5).and_then(|request| far.wait(request)).unwrap_err();
    assert!(error.kind == ErrorKind::Unreachable && error.cause.contains(&name), "{error}");
}
