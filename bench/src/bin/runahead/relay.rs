//! A relay on loopback that holds every byte on its way to a server, as a network would.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

/// Starts a relay to `server` that lasts as long as this process, and gives its URL.
pub fn start(server: &str, delay: Duration) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
    let url = format!("tcp://{}", listener.local_addr().expect("it is bound"));
    let server = server.to_owned();
    thread::spawn(move || {
        // SAFETY: the call takes no pointers. The threads below inherit its effect.
        unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1) };
        for client in listener.incoming().flatten() {
            join(client, &server, delay).expect("the server can be reached");
        }
    });
    url
}

fn join(mut client: TcpStream, server: &str, delay: Duration) -> io::Result<()> {
    let mut server = TcpStream::connect(server)?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from_server, mut to_client) = (server.try_clone()?, client.try_clone()?);
    let (hold, held) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || each_piece(&mut from_server, |piece| to_client.write_all(piece).is_ok()));
    thread::spawn(move || {
        each_piece(&mut client, |piece| hold.send((Instant::now() + delay, piece.into())).is_ok());
    });
    thread::spawn(move || {
        for (due, piece) in held {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if server.write_all(&piece).is_err() {
                break;
            }
        }
        server.shutdown(Shutdown::Both)
    });
    Ok(())
}

/// Passes on what arrives, until the stream ends or `take` declines.
fn each_piece(stream: &mut TcpStream, mut take: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 256 << 10];
    while stream.read(&mut buffer).is_ok_and(|bytes| bytes > 0 && take(&buffer[..bytes])) {}
}
