//! A connection's life: the handshake, and then its commands.

use crate::commands::Commands;
use crate::peer::{End, Peer, part, send_all};
use crate::placement::Placement;
use crate::server::Server;
use crate::sessions::Seat;
use farmem_store::host;
use farmem_store::key::{Proof, Transcript};
use farmem_store::wire::{self, Attach, Hello, Welcome, status};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use zerocopy::{FromBytes, IntoBytes};

/// Serves `peer` until it leaves. One that is not `admitted` is only told that the server is busy.
pub fn serve(server: &Server, peer: &Arc<dyn Peer>, admitted: bool, is_loopback: bool) {
    let served = greet(server, peer, admitted).and_then(|(seat, attach)| {
        let (session, lane) = (seat.session.id, attach.lane.get());
        tracing::debug!(session, lane, peer = peer.name(), "connection opened");
        let placement = Placement::new(is_loopback && seat.session.is_local, attach.demand != 0);
        let end = Commands::new(server, &seat.session, &**peer, placement).run();
        tracing::debug!(session, lane, "connection closed");
        end
    });
    if let Err(End::Refused(reason)) = served {
        server.counters.refusals.fetch_add(1, Relaxed);
        tracing::warn!(peer = peer.name(), reason, "connection refused");
    }
}

fn greet<'a>(
    server: &'a Server,
    peer: &Arc<dyn Peer>,
    admitted: bool,
) -> Result<(Seat<'a>, Attach), End> {
    let (key, give_up_at) = (&server.config.key, Instant::now() + server.config.handshake_timeout);
    let magic: [u8; 6] = receive(&**peer, give_up_at)?;
    if magic != wire::MAGIC {
        return Err(End::Refused("it is not a farmem client"));
    }
    let rest: [u8; size_of::<Hello>() - wire::MAGIC.len()] = receive(&**peer, give_up_at)?;
    let client = Hello::read_from_bytes(&[&magic[..], &rest].concat()).map_err(|_| End::Closed)?;
    let mut hello = Hello::new(key.is_some(), server.identity, host::random());
    hello.reserved[0] = client.reserved[0] & wire::feature::READ_BLOCKS;
    send(&**peer, hello.as_bytes())?;
    if client.version < wire::VERSION {
        return Err(End::Refused("its protocol version is unknown"));
    }
    if (client.keyed != 0) != key.is_some() {
        return Err(End::Refused("only one side has a key"));
    }
    let attach: Attach = receive(&**peer, give_up_at)?;
    let proof: Proof = receive(&**peer, give_up_at)?;
    let transcript = Transcript { client, server: hello, attach };
    let seat = if !key.as_ref().is_none_or(|key| key.accepts(&transcript, None, &proof)) {
        Err(status::DENIED)
    } else if admitted {
        server.sessions.seat(&server.config, &attach, peer)
    } else {
        Err(status::BUSY)
    };
    let welcome = Welcome { status: *seat.as_ref().err().unwrap_or(&status::OK), reserved: [0; 7] };
    // A stranger gets nothing to test guesses of the key against.
    let signer = key.as_ref().filter(|_| welcome.status != status::DENIED);
    let proof = signer.map(|key| key.prove(&transcript, Some(&welcome))).unwrap_or_default();
    send(&**peer, &[welcome.as_bytes(), &proof].concat())?;
    peer.limit_sleep(None);
    seat.map(|seat| (seat, attach)).map_err(|status| {
        End::Refused(match status {
            status::DENIED => "its key is wrong",
            status::BUSY => "there are too many connections",
            status::MISSING => "its session is unknown",
            _ => "its handshake is malformed",
        })
    })
}

fn receive<T: FromBytes + IntoBytes>(peer: &dyn Peer, give_up_at: Instant) -> Result<T, End> {
    const TOO_SLOW: End = End::Refused("its handshake took too long");
    let mut frame = T::new_zeroed();
    let mut room = frame.as_mut_bytes();
    while !room.is_empty() {
        let left = give_up_at.checked_duration_since(Instant::now()).filter(|it| !it.is_zero());
        peer.limit_sleep(Some(left.ok_or(TOO_SLOW)?));
        // SAFETY: the part is a mutable slice.
        match unsafe { peer.receive(&[part(room.as_mut_ptr(), room.len())], true) } {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(TOO_SLOW),
            received => room = &mut room[received?..],
        }
    }
    Ok(frame)
}

fn send(peer: &dyn Peer, bytes: &[u8]) -> io::Result<()> {
    // SAFETY: the part is a slice.
    unsafe { send_all(peer, &mut [part(bytes.as_ptr(), bytes.len())]) }
}
