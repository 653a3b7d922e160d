//! Finds the primaries of a Redis Cluster, and a hash tag that lands on each.

#![forbid(unsafe_code)]

use super::pipe::Pipe;
use crate::host;
use crate::resp::reply::Value;
use crate::url::Login;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

const HASH_SLOTS: u16 = 16384;
/// Each costs a connection for every lane.
const MAX_SHARDS: usize = 16;
/// How long to wait for a name that the job has not used yet.
const NAME_LIMIT: Duration = Duration::from_millis(250);

/// One hash slot, which the pool treats as a server.
pub(super) struct Shard {
    pub tag: u32,
    /// The slot's primary, and then every other node.
    pub nodes: Vec<SocketAddr>,
}

#[derive(Default)]
struct Map {
    slots: BTreeMap<SocketAddr, Vec<RangeInclusive<i64>>>,
    nodes: Vec<SocketAddr>,
}

/// One shard for each primary. A node that is no cluster's, or will not say, is one shard itself.
pub(super) fn shards(seed: SocketAddr, login: &Login, limit: Duration) -> Vec<Shard> {
    let Map { mut slots, nodes } = ask(seed, login, limit).unwrap_or_default();
    let start = u32::from_le_bytes(host::random());
    let mut shards = Vec::new();
    // From a random start, so that programs spread over slots, and over a large cluster's nodes.
    for tag in (0..1 << 18).map(|step| start.wrapping_add(step)) {
        if slots.is_empty() || shards.len() == MAX_SHARDS {
            break;
        }
        let slot = i64::from(hash_slot(tag.to_string().as_bytes()));
        let owner = slots.iter().find(|(_, ranges)| ranges.iter().any(|it| it.contains(&slot)));
        if let Some((&primary, _)) = owner {
            slots.remove(&primary);
            let others = nodes.iter().copied().filter(|&node| node != primary);
            shards.push(Shard { tag, nodes: [primary].into_iter().chain(others).collect() });
        }
    }
    if shards.is_empty() { vec![Shard { tag: start, nodes: vec![seed] }] } else { shards }
}

fn ask(seed: SocketAddr, login: &Login, limit: Duration) -> Option<Map> {
    let mut pipe = Pipe::open(seed, login).ok()?;
    pipe.push(&[b"CLUSTER", b"SLOTS"]);
    let (mut map, start) = (None, Instant::now());
    while map.is_none() {
        host::wait(&[pipe.watch()], limit.checked_sub(start.elapsed())?);
        let keep = |reply: Value<'_>| {
            map = Some(read_map(&reply, seed));
            Ok(())
        };
        pipe.poll(keep).ok()?;
    }
    map
}

fn read_map(reply: &Value<'_>, seed: SocketAddr) -> Map {
    let mut map = Map::default();
    for range in items(reply) {
        let [Value::Number(first), Value::Number(last), nodes @ ..] = items(range) else {
            continue;
        };
        for (rank, node) in nodes.iter().enumerate() {
            let address = match items(node) {
                [Value::Text(name), Value::Number(port), ..] => locate(name, *port, seed),
                [Value::Nil, Value::Number(port), ..] => locate(b"", *port, seed),
                _ => None,
            };
            let Some(address) = address else { continue };
            if rank == 0 {
                map.slots.entry(address).or_default().push(*first..=*last);
            }
            if !map.nodes.contains(&address) {
                map.nodes.push(address);
            }
        }
    }
    map
}

fn items<'a>(value: &'a Value<'a>) -> &'a [Value<'a>] {
    if let Value::List(items) = value { items } else { &[] }
}

/// An empty name means the machine of the node that said it.
fn locate(name: &[u8], port: i64, speaker: SocketAddr) -> Option<SocketAddr> {
    match (str::from_utf8(name).ok()?, u16::try_from(port).ok()?) {
        ("", port) => Some(SocketAddr::new(speaker.ip(), port)),
        (name, port) => crate::names::resolve(name, port, NAME_LIMIT).first().copied(),
    }
}

/// Where a `MOVED` reply points.
pub(super) fn moved_to(reply: &[u8], speaker: SocketAddr) -> Option<SocketAddr> {
    let place = str::from_utf8(reply).ok()?.strip_prefix("MOVED ")?.split(' ').nth(1)?;
    let (name, port) = place.rsplit_once(':')?;
    locate(name.as_bytes(), port.parse().ok()?, speaker)
}

/// CRC-16/XMODEM, as the cluster specification has it.
fn hash_slot(tag: &[u8]) -> u16 {
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
    tag.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ u16::from(byte) << 8, shift)) % HASH_SLOTS
}
