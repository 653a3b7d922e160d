//! The bound of every queue and wait.

use farmem_store::PAGE_BYTES;
use std::time::Duration;

/// Items with longer keys work, but are never prefetched.
pub const MAX_KEY_BYTES: usize = 1 << 20;
/// The most data in one command or answer, and the largest value that is prefetched.
pub const MAX_PIECE_BYTES: usize = 1 << 20;
/// Each of the two rings. It holds the largest record wherever that record must start.
pub const RING_BYTES: usize = 4 * MAX_PIECE_BYTES;
/// Pages that the Transfer Engine works on at once.
pub const FRAMES: u32 = 512;
/// Jobs that the Transfer Engine works on at once.
pub const MAX_JOBS: usize = 16384;
/// The smallest and the largest Loading Zone.
pub const ZONE_BYTES: std::ops::RangeInclusive<usize> = 4096..=4 << 30;
/// The longest sleep of the sidecar and of the keeper, both of which have lanes to keep alive.
pub const TICK: Duration = Duration::from_millis(200);
/// The keeper's sleep while it copies slabs to other servers.
pub const COPYING_TICK: Duration = Duration::from_micros(500);
/// A sidecar that shows no sign of life for this many ticks is killed.
pub const PATIENCE_TICKS: u32 = 15;
/// How long, and how often, a takeover asks a full server for the room that it has just released.
pub const ROOM_PATIENCE: Duration = Duration::from_secs(20);
pub const ROOM_RETRY: Duration = Duration::from_millis(5);

const _: () = assert!(MAX_PIECE_BYTES / PAGE_BYTES < FRAMES as usize);
const _: () = assert!(MAX_KEY_BYTES <= MAX_PIECE_BYTES);
