//! Removes the keys of ended processes in Redis's place, so that its clock need not be trusted.
//!
//! Redis expires keys by its wall clock, and a step forward would take a running program's pages. So
//! while a run has a sweeper, a process that outlives a crash of the program, its keys get a long
//! margin beyond their leases. The sweeper removes those that stay overdue for long by its own clock.
//! After a step all keys look overdue, but their holders renew them in time. When the run's first
//! process has ended, the sweeper takes the margin off, and the keys expire unaided.

#![forbid(unsafe_code)]

use super::scripts;
use super::seed::{Seed, run_of};
use super::transport::RedisTransport;
use crate::pool::Timing;
use crate::resp::reply::Value;
use crate::url::Url;
use crate::variables::variable;
use crate::{Options, Result, host};
use std::collections::HashMap;
use std::time::{Duration, Instant};

/// More than any mistake of time zone.
const MARGIN_S: u64 = 27 * 3600;
/// A container's end kills its sweeper, and leaves the keys for as long as this.
const CONTAINER_MARGIN_S: u64 = 300;
const MAX_MARGIN_S: u64 = 1_000_000_000;

/// The sweeper of the run that this process is about to become.
pub struct Sweeper {
    seeds: Vec<Seed>,
    run: u64,
    timing: Timing,
    margin_ms: String,
}

impl Sweeper {
    /// `None` if no server is a Redis, or `FARMEM_REDIS_MARGIN_S` is zero.
    pub fn new(options: &Options) -> Result<Option<Self>> {
        let mut seeds = Vec::new();
        for url in &options.servers {
            if let Url::Redis(host, url) = Url::parse(url)? {
                seeds.extend(Seed::all(&host, &url)?);
            }
        }
        let seconds = |text: &str| text.parse().ok().filter(|&it| it <= MAX_MARGIN_S);
        let usual = if host::is_in_container() { CONTAINER_MARGIN_S } else { MARGIN_S };
        let margin_s = variable("FARMEM_REDIS_MARGIN_S", "whole seconds, such as 3600", seconds)?;
        let margin_ms = margin_s.unwrap_or(usual) * 1000;
        Ok((!seeds.is_empty() && margin_ms > 0).then(|| Self {
            seeds,
            run: run_of(std::process::id()),
            timing: Timing { deadline: options.deadline, lag: Duration::ZERO },
            margin_ms: margin_ms.to_string(),
        }))
    }

    /// Sweeps until `has_ended`, which may wait for as long as it is given.
    pub fn run(self, has_ended: impl Fn(Duration) -> bool + Sync) {
        let mut nodes: Vec<_> =
            self.seeds.iter().flat_map(|seed| seed.transports(self.run, self.timing)).collect();
        nodes.sort_by(|one, other| one.name.cmp(&other.name));
        nodes.dedup_by(|one, other| one.name == other.name);
        // A thread for each, so that a silent node does not hold up the others.
        std::thread::scope(|scope| {
            for node in &nodes {
                let _ = std::thread::Builder::new()
                    .spawn_scoped(scope, || self.sweep(node, &has_ended));
            }
        });
    }

    fn sweep(&self, node: &RedisTransport, has_ended: impl Fn(Duration) -> bool) {
        let (key, period) = (format!("{}.sweeper", node.run_keys), node.lease() / 6);
        let start =
            |script| vec![&b"EVAL"[..], script, b"1", key.as_bytes(), node.lease_ms.as_bytes()];
        // For each overdue key, how much longer it has. Only rounds that follow a good one count.
        let mut overdue = HashMap::<Vec<u8>, Duration>::new();
        loop {
            let mut words = start(scripts::SWEEP);
            words.push(self.margin_ms.as_bytes());
            words.extend(
                overdue.iter().filter(|(_, left)| **left <= period).map(|(key, _)| &key[..]),
            );
            let mut found = node.call(&words, read_overdue).unwrap_or_default();
            for (key, left) in &mut found {
                *left = overdue.get(key).map_or(*left, |before| before.saturating_sub(period));
            }
            overdue = found;
            if has_ended(period) {
                break;
            }
        }
        let ended_at = Instant::now();
        while node.call(&start(scripts::RETIRE), |_| ()).is_err()
            && ended_at.elapsed() < self.timing.patience()
        {
            std::thread::sleep(period / 4);
        }
    }
}

fn read_overdue(reply: Value<'_>) -> HashMap<Vec<u8>, Duration> {
    let entry = |item: &Value<'_>| match *item.items() {
        [Value::Text(key), Value::Number(ms)] => {
            Some((key.to_vec(), Duration::from_millis(ms.try_into().ok()?)))
        }
        _ => None,
    };
    reply.items().iter().filter_map(entry).collect()
}
