//! A relay in front of a server, which records, damages or cuts the traffic.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::thread;

#[derive(Default)]
struct State {
    streams: Mutex<Vec<TcpStream>>,
    recorded: Mutex<Vec<u8>>,
    damaging: AtomicBool,
}

pub struct Proxy {
    pub url: String,
    state: Arc<State>,
}

impl Proxy {
    pub fn new(server: &farmem_tests::Memserver) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("tcp://{}", listener.local_addr().unwrap());
        let (address, state) = (server.address().to_owned(), Arc::<State>::default());
        let shared = state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&address) else { continue };
                for (from, to, is_reply) in [(&client, &server, false), (&server, &client, true)] {
                    let [from, to, kept] = [from, to, to].map(|it| it.try_clone().unwrap());
                    shared.streams.lock().unwrap().push(kept);
                    let state = shared.clone();
                    thread::spawn(move || relay(&state, from, to, is_reply));
                }
            }
        });
        Self { url, state }
    }

    /// Closes every connection. New ones are still relayed.
    pub fn cut(&self) {
        for stream in self.state.streams.lock().unwrap().drain(..) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    /// From now on, flips a bit of every page that a client reads alone.
    pub fn damage(&self) {
        self.state.damaging.store(true, SeqCst);
    }

    /// The first megabytes that went either way.
    pub fn recorded(&self) -> Vec<u8> {
        self.state.recorded.lock().unwrap().clone()
    }
}

fn relay(state: &State, mut from: TcpStream, mut to: TcpStream, is_reply: bool) {
    let _ = to.set_nodelay(true);
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if is_reply && (4096..4200).contains(&length) && state.damaging.load(SeqCst) {
            buffer[2000] ^= 1;
        }
        let mut recorded = state.recorded.lock().unwrap();
        if recorded.len() < 4 << 20 {
            recorded.extend(&buffer[..length]);
        }
        drop(recorded);
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
