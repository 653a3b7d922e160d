//! The names of the environment variables. An empty variable counts as unset.

/// Each process's budget of local memory. Without it or [`LIMIT`] the runtime does nothing.
pub const LOCAL: &str = "FARMEM_LOCAL";
/// The limit that the whole job shares: `auto`, a size or a percentage.
pub const LIMIT: &str = "FARMEM_LIMIT";
/// The directory of the disk tier, or `auto` or `off`.
pub const SPILL: &str = "FARMEM_SPILL";
/// Keeps shared memory off the disk, where it would not be encrypted.
pub const NO_SPILL_SHARED: &str = "FARMEM_NO_SPILL_SHARED";
/// How pages are compressed: `auto`, `lz4`, `zstd` or `off`.
pub const COMPRESS: &str = "FARMEM_COMPRESS";
/// Switches runahead off.
pub const NO_RUNAHEAD: &str = "FARMEM_NO_RUNAHEAD";
/// Has runahead do without `perf_event_open`.
pub const NO_PERF: &str = "FARMEM_NO_PERF";
/// Refuses to run a program that farmem cannot reach.
pub const STRICT: &str = "FARMEM_STRICT";
/// Server URLs, separated by commas.
pub const SERVER: &str = "FARMEM_SERVER";
/// How many servers hold each page.
pub const REPLICAS: &str = "FARMEM_REPLICAS";
/// The file with the secret that the servers share.
pub const KEY_FILE: &str = "FARMEM_KEY_FILE";
/// The reclaim policy.
pub const POLICY: &str = "FARMEM_POLICY";
/// How many lists the `lru` policy keeps.
pub const LRU_LISTS: &str = "FARMEM_LRU_LISTS";
/// Switches adaptive read-ahead off.
pub const NO_READAHEAD: &str = "FARMEM_NO_READAHEAD";
/// Maps fresh memory before its first touch.
pub const PREFAULT: &str = "FARMEM_PREFAULT";
/// Starts the pager while the program still fits, so that its budget can be changed.
pub const RESIZABLE: &str = "FARMEM_RESIZABLE";
/// The tape to prefetch from.
pub const TAPE: &str = "FARMEM_TAPE";
/// The directory in which the automatic mode keeps its traces and tapes.
pub const TAPE_AUTO: &str = "FARMEM_TAPE_AUTO";
/// Set by `farmem tape record`: the size of a microset, a colon, and a directory for the traces.
pub const TAPE_RECORD: &str = "FARMEM_TAPE_RECORD";
/// The statistics file.
pub const STATS: &str = "FARMEM_STATS";
/// Fast paths to switch off, separated by commas.
pub const DISABLE: &str = "FARMEM_DISABLE";
/// Has `farmem run` end with a summary.
pub const SUMMARY: &str = "FARMEM_SUMMARY";
/// Where `farmem run` serves the job's metrics.
pub const METRICS: &str = "FARMEM_METRICS";
/// Set by farmem: the descriptor through which the job's processes share their limit.
pub const JOB: &str = "FARMEM_JOB";
/// Set by farmem: the descriptors through which the job's processes share their list of servers.
pub const POOL: &str = "FARMEM_POOL";
/// Set by the launcher, or by the library in the first process of a run: rights and servers have
/// been checked, and the statistics file exists.
pub const SESSION: &str = "FARMEM_SESSION";
