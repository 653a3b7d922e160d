//! Making a pool, and opening lanes onto it.

#![forbid(unsafe_code)]

use super::channel::{Channel, Owner};
use super::lane::{PoolLane, say_goodbye};
use super::place::count_up;
use super::wires::Wires;
use super::{Plan, Pool, Server, fork};
use crate::link::{Command, Verb};
use crate::{Connection, Error, ErrorKind, Heir, Lane, LaneKind, Result, ServerHealth, Store};
use crate::{PoolReport, SLAB_BYTES, Usage};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A short deadline is for failing over, and should not keep a program off a busy machine.
const LEAST_CHECK: Duration = Duration::from_secs(4);

pub(super) struct PoolStore(pub Arc<Pool>);

/// Makes a pool of which at least one server answers. In a job that has a list of servers, one that
/// merely is away will be back or be replaced, so none has to.
pub(crate) fn connect(plan: Plan) -> Result<Connection> {
    let (patience, may_be_away) = (plan.timing.patience(), plan.source.is_some());
    let (pool, wires) = first_contact(plan, 1, patience, may_be_away)?;
    for server in missing(&pool) {
        pool.world.warn(&format!("{}; going on without it", server.trouble().cause));
    }
    Ok(PoolStore(pool).connection(wires))
}

/// Fails if a server refuses us, or too few answer to hold every replica.
pub(crate) fn check(plan: Plan) -> Result<()> {
    let (replicas, limit) = (plan.replicas, LEAST_CHECK.max(plan.timing.deadline * 2));
    let (pool, mut wires) = first_contact(plan, replicas, limit, false)?;
    say_goodbye(&pool, &mut wires);
    let refusal = missing(&pool).map(Server::trouble).find(|it| it.kind != ErrorKind::Unreachable);
    refusal.map_or(Ok(()), Err)
}

/// Gives every server a deadline to answer, and then the first `needed` up to `limit`.
fn first_contact(
    plan: Plan,
    needed: usize,
    limit: Duration,
    may_be_away: bool,
) -> Result<(Arc<Pool>, Wires)> {
    let pool = Arc::new(Pool::new(plan)?);
    let mut wires = Wires::new(&pool, LaneKind::Bulk);
    for server in 0..pool.servers.len() {
        wires.channels[server].is_steward = true;
        wires.send(&pool, Owner::Nobody, server, Command::plain(Verb::Renew, 0));
    }
    let all_known = |wires: &Wires| wires.channels.iter().all(Channel::is_decided);
    let deadline = pool.timing.deadline;
    if !wires.settle(&pool, deadline, all_known) {
        wires.settle(&pool, limit - deadline, |it| all_known(it) || count_up(&pool) >= needed);
    }
    let up = count_up(&pool);
    let is_away = |server: &Server| server.trouble().kind == ErrorKind::Unreachable;
    if up >= needed || may_be_away && pool.servers.iter().all(is_away) {
        return Ok((pool, wires));
    }
    say_goodbye(&pool, &mut wires);
    let down = pool.servers.iter().filter(|server| !server.is_up());
    let shown = down.filter(|server| up == 0 || !server.endpoint().optional).map(Server::trouble);
    let telling = shown.min_by_key(|trouble| trouble.kind == ErrorKind::Unreachable);
    Err(telling.unwrap_or_else(|| super::too_few_servers(needed, up)))
}

fn missing(pool: &Pool) -> impl Iterator<Item = &Server> {
    pool.servers.iter().filter(|server| !server.is_up() && !server.endpoint().optional)
}

impl PoolStore {
    pub fn connection(self, wires: Wires) -> Connection {
        let mut lane = PoolLane::new(self.0.clone(), wires, LaneKind::Bulk);
        lane.turn();
        Connection { store: Arc::new(self), lane: Box::new(lane) }
    }
}

/// Opens links to the servers that are up, now: a later `chroot` or `setuid` may prevent it.
pub(super) fn open_wires(pool: &Arc<Pool>, kind: LaneKind) -> std::result::Result<Wires, Error> {
    let mut wires = Wires::new(pool, kind);
    let up: Vec<_> = (0..pool.servers.len()).filter(|&it| pool.servers[it].is_up()).collect();
    for &server in &up {
        wires.send(pool, Owner::Nobody, server, Command::plain(Verb::Ping, 0));
    }
    let all_known = |wires: &Wires| {
        up.iter().all(|&it| wires.channels[it].is_decided() || pool.servers[it].lag.is_late())
    };
    wires.settle(pool, pool.timing.tick(), all_known);
    // A lane that one server will not have could never read the slabs that only it holds.
    let refusing = up.iter().find(|&&it| wires.channels[it].is_refused());
    // A server that has just gone is for the steward to judge: it may have been drained.
    let all_failed =
        up.iter().all(|&it| wires.channels[it].has_failed() && !wires.channels[it].is_absent());
    match refusing.or(up.first().filter(|_| all_failed)) {
        Some(&server) => Err(pool.servers[server].trouble()),
        None => Ok(wires),
    }
}

impl Store for PoolStore {
    fn open_lane(&self, kind: LaneKind) -> Result<Box<dyn Lane>> {
        Ok(Box::new(PoolLane::new(self.0.clone(), open_wires(&self.0, kind)?, kind)))
    }

    fn prepare_fork(&self) -> Result<Box<dyn Heir>> {
        fork::prepare_fork(&self.0)
    }

    fn prepare_share(&self) -> Result<Box<dyn Heir>> {
        fork::prepare_share(&self.0)
    }

    fn shares_cpus(&self) -> bool {
        self.0.servers.iter().any(|server| server.endpoint().transport.shares_cpus())
    }

    fn health(&self) -> Vec<ServerHealth> {
        let shown = self.0.servers.iter().filter(|it| it.is_up() || !it.endpoint().optional);
        shown.filter(|server| !server.is_retired()).map(Server::health).collect()
    }

    fn refresh(&self) -> Option<PoolReport> {
        Some(self.0.reporter.try_lock().ok()?.refresh(&self.0))
    }

    fn is_moving_slabs(&self) -> bool {
        self.0.is_moving.load(Relaxed)
    }

    fn local_bytes(&self) -> usize {
        self.0.slabs.bytes(self.0.guard.check_bytes()) + self.0.buffer_bytes.load(Relaxed)
    }

    fn usage(&self) -> Usage {
        let mut usage = Usage::default();
        for server in self.0.servers.iter() {
            let tier = if server.is_disk() { &mut usage.disk } else { &mut usage.servers };
            let held_bytes = u64::from(server.slabs.load(Relaxed)) * SLAB_BYTES as u64;
            tier.page_bytes += held_bytes / self.0.replicas as u64;
            tier.held_bytes += held_bytes;
            tier.written_bytes += server.written_bytes.load(Relaxed);
            tier.read_bytes += server.read_bytes.load(Relaxed);
        }
        usage
    }
}
