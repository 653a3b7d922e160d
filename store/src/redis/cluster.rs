//! Finds the primaries of a Redis Cluster, and a hash tag that lands on each.

#![forbid(unsafe_code)]

use super::pipe::Node;
use super::route::Place;
use super::seed::Access;
use crate::resp::reply::Value;
use std::ops::RangeInclusive;
use std::time::Duration;

const HASH_SLOTS: u16 = 16384;
/// Each costs a connection for every lane.
const MAX_SHARDS: usize = 16;

/// One hash slot, which the pool treats as a server.
pub(super) struct Shard {
    pub tag: u32,
    /// The slot's primary, and then every other node.
    pub nodes: Vec<Place>,
}

#[derive(Default)]
struct Map {
    slots: Vec<(RangeInclusive<i64>, Place)>,
    nodes: Vec<Place>,
}

/// One shard for each primary, and none if `seed` is no cluster's node or will not say.
///
/// The search for tags begins at `start`, which spreads runs over slots and over a large cluster's
/// nodes, while the processes of one run agree.
pub(super) fn shards(seed: &Node, access: &Access, start: u32, limit: Duration) -> Vec<Shard> {
    let read = |reply: Value<'_>| Ok(read_map(&reply, seed));
    let map = access.open(seed).and_then(|mut it| it.call(&[b"CLUSTER", b"SLOTS"], limit, read));
    let Map { mut slots, nodes } = map.unwrap_or_default();
    let mut shards = Vec::new();
    for tag in (0..1 << 18).map(|step| start.wrapping_add(step)) {
        if slots.is_empty() || shards.len() == MAX_SHARDS {
            break;
        }
        let slot = i64::from(hash_slot(tag.to_string().as_bytes()));
        if let Some((_, primary)) = slots.iter().find(|(range, _)| range.contains(&slot)).cloned() {
            slots.retain(|(_, owner)| *owner != primary);
            let others = nodes.iter().filter(|&node| *node != primary);
            shards.push(Shard {
                tag,
                nodes: [&primary].into_iter().chain(others).cloned().collect(),
            });
        }
    }
    shards
}

fn read_map(reply: &Value<'_>, seed: &Node) -> Map {
    let mut map = Map::default();
    for range in reply.items() {
        let [Value::Number(first), Value::Number(last), nodes @ ..] = range.items() else {
            continue;
        };
        for (rank, node) in nodes.iter().enumerate() {
            let place = match node.items() {
                [Value::Text(name), Value::Number(port), ..] => Place::announced(name, *port, seed),
                [Value::Nil, Value::Number(port), ..] => Place::announced(b"", *port, seed),
                _ => None,
            };
            let Some(place) = place else { continue };
            if rank == 0 {
                map.slots.push((*first..=*last, place.clone()));
            }
            if !map.nodes.contains(&place) {
                map.nodes.push(place);
            }
        }
    }
    map
}

/// CRC-16/XMODEM, as the cluster specification has it.
fn hash_slot(tag: &[u8]) -> u16 {
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
    tag.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ u16::from(byte) << 8, shift)) % HASH_SLOTS
}
