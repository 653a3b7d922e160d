//! Tells a client whose machine has vanished from one that is only stopped.
//!
//! TCP's keepalive does not run while data is unacknowledged, and its retransmissions go on for a
//! quarter of an hour. `TCP_USER_TIMEOUT` would end those, but also the connection of a stopped client
//! whose window is closed. So we read the kernel's own account: the machine of a stopped client
//! acknowledges every probe, however rare they become.

use socket2::{SockRef, TcpKeepalive};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Duration;

/// How long a client's machine may be silent, unless the operator says otherwise.
pub const CLIENT_TIMEOUT: Duration = Duration::from_secs(90);
/// Enough that the kernel gives up after we have, and so never hides the evidence.
const KEEPALIVE_PROBES: u32 = 12;

/// What has been heard on one connection.
pub struct Silence {
    pub length: Duration,
    /// Whether we have asked at least twice since.
    pub is_unanswered: bool,
}

/// Has the kernel probe an idle client often enough to judge it after `timeout`.
pub fn probe_within(stream: &TcpStream, timeout: Duration) {
    let part = |divisor: u32| (timeout / divisor).max(Duration::from_secs(1));
    let keepalive = TcpKeepalive::new().with_time(part(3)).with_interval(part(9));
    let _ = SockRef::from(stream).set_tcp_keepalive(&keepalive.with_retries(KEEPALIVE_PROBES));
}

pub fn silence(stream: &TcpStream) -> Option<Silence> {
    let (level, name) = (libc::IPPROTO_TCP, libc::TCP_INFO);
    let mut bytes = size_of::<libc::tcp_info>().try_into().ok()?;
    // SAFETY: the structure is all integers, and valid for the length that is given.
    let info = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let found = (&raw mut info).cast();
        (libc::getsockopt(stream.as_raw_fd(), level, name, found, &raw mut bytes) == 0)
            .then_some(info)?
    };
    Some(Silence {
        length: Duration::from_millis(info.tcpi_last_ack_recv.min(info.tcpi_last_data_recv).into()),
        is_unanswered: info.tcpi_probes >= 2 || info.tcpi_retransmits >= 2,
    })
}

/// Whether the client with these connections has vanished.
pub fn has_vanished(connections: impl Iterator<Item = Option<Silence>>, timeout: Duration) -> bool {
    let mut long = connections.map(|silence| silence.filter(|it| it.length >= timeout));
    long.try_fold(false, |is_unanswered, it| Some(is_unanswered || it?.is_unanswered)) == Some(true)
}
