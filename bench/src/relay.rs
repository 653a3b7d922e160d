//! A stand-in for a network: a relay on loopback that delays whatever goes to the server.

use farmem_store::host;
use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

const PIECE_BYTES: usize = 256 << 10;

/// Relays to `server` until that refuses a connection, and gives the relay's URL.
pub fn start(server: &str, delay: Duration) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
    let url = format!("tcp://{}", listener.local_addr().expect("its address"));
    let server = server.to_owned();
    thread::spawn(move || -> io::Result<()> {
        loop {
            let (client, server) = (listener.accept()?.0, TcpStream::connect(&server)?);
            for (from, to, delay) in [(&client, &server, delay), (&server, &client, Duration::ZERO)]
            {
                let (from, to) = (from.try_clone()?, to.try_clone()?);
                thread::spawn(move || {
                    _ = forward(&from, &to, delay);
                    _ = to.shutdown(Shutdown::Both);
                });
            }
        }
    });
    url
}

/// Passes each piece on `delay` after it came. Later pieces come in meanwhile, as on a wire.
fn forward(mut from: &TcpStream, mut to: &TcpStream, delay: Duration) -> io::Result<()> {
    // SAFETY: the call takes numbers only. By default a sleep may run over by 50 µs.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1) };
    to.set_nodelay(true)?;
    let (mut buffer, mut held) = (vec![0; PIECE_BYTES], VecDeque::<(Instant, Vec<u8>)>::new());
    loop {
        while let Some((_, piece)) = held.front().filter(|(due, _)| *due <= Instant::now()) {
            to.write_all(piece)?;
            held.pop_front();
        }
        if let Some((due, _)) = held.front() {
            let limit = due.saturating_duration_since(Instant::now());
            host::wait(&[(from.as_raw_fd(), libc::POLLIN)], limit);
            if *due <= Instant::now() {
                continue;
            }
        }
        match from.read(&mut buffer)? {
            0 => return held.iter().try_for_each(|(_, piece)| to.write_all(piece)),
            bytes => held.push_back((Instant::now() + delay, buffer[..bytes].to_vec())),
        }
    }
}
