//! Carrying a pool across `fork`.
//!
//! The parent builds the child's pool, and opens its links into sessions that hold the same slabs.
//! Until the fork both pools share one set of slab records, so the child's only talks to servers.

#![forbid(unsafe_code)]

use super::channel::Owner;
use super::open::{PoolStore, open_wires};
use super::shared::Shared;
use super::slab::Copy;
use super::wires::Wires;
use super::{Pool, Server};
use crate::interface::{cannot_fork_shared, cannot_share};
use crate::link::{Command, Verb};
use crate::{Connection, Error, ErrorKind, Heir, LaneKind, Result, SlabId};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How long a fork waits for a replica that lags. Without it, the child must rebuild all that it holds.
const LONGEST_LAG: Duration = Duration::from_millis(250);

struct Child {
    pool: Arc<Pool>,
    wires: Wires,
}

pub(super) fn prepare_fork(parent: &Pool) -> Result<Box<dyn Heir>> {
    parent.check_loss()?;
    if parent.slabs.is_shared() {
        return Err(cannot_fork_shared());
    }
    let servers = parent.servers.iter().map(|server| {
        let transport = &server.endpoint().transport;
        server.duplicate(transport.for_child().unwrap_or_else(|| transport.clone()))
    });
    let pool = Arc::new(Pool::with(parent.heritage.clone(), servers.collect()));
    // The parent's goodbye to these is on its way.
    for server in (0..pool.servers.len()).filter(|&it| pool.servers[it].is_closed()) {
        pool.lose_session(server, pool.servers[server].epoch());
    }
    let mut wires = Wires::new(&pool, LaneKind::Bulk);
    let holders: Vec<_> =
        (0..pool.servers.len()).filter(|&it| pool.servers[it].has_session()).collect();
    for &index in &holders {
        // As the steward it keeps trying, and gives a server up after the usual patience.
        wires.channels[index].is_steward = true;
        wires.channels[index].parent = Some(parent.token(index, pool.servers[index].epoch()));
        wires.send(&pool, Owner::Nobody, index, Command::plain(Verb::Renew, 0));
    }
    let is_forked = |wires: &Wires, server: usize| wires.channels[server].answered;
    let is_open = |wires: &Wires, &server: &usize| wires.channels[server].parent.is_some();
    let orphan = |wires: &Wires| {
        let slabs = (0..pool.slabs.end()).filter_map(|id| pool.slabs.held(SlabId(id)));
        let is_held = |copy: Copy| copy.is_complete() && is_forked(wires, copy.server());
        slabs.map(|(slab, _)| slab).find(|slab| !pool.copies(slab).iter().any(is_held))
    };
    // The whole program waits meanwhile, so no descriptor is likely to come free.
    let is_starved = |wires: &Wires| {
        holders.iter().any(|&it| wires.channels[it].has_failed()) && !farmem_sys::spare::are_free(1)
    };
    let is_away = |wires: &Wires, server: &Server| {
        !server.is_up() || server.lag.late_for(wires.now).is_some_and(|lag| lag >= LONGEST_LAG)
    };
    // A silent server is waited for only if it has the last copy of something.
    wires.settle(&pool, pool.timing.patience() + pool.timing.deadline, |wires| {
        let mut open = holders.iter().filter(|server| is_open(wires, server));
        // A disk that has refused once will again.
        let is_lost = |&it: &usize| pool.servers[it].is_disk() && wires.channels[it].is_refused();
        open.clone().all(is_lost)
            || is_starved(wires)
            || (open.all(|&it| is_away(wires, &pool.servers[it])) && orphan(wires).is_none())
    });
    if holders.iter().any(|&server| !is_forked(&wires, server))
        && let Some(slab) = orphan(&wires)
    {
        if is_starved(&wires) {
            let cause = "the program had no descriptor to spare for the child's connection";
            let fix = "raise the limit on open files (ulimit -n)";
            return Err(Error::new(ErrorKind::Config, cause, fix));
        }
        return Err(pool.lose_slab(slab));
    }
    // A later fork of the session would come after the parent's next releases.
    for &server in holders.iter().filter(|server| is_open(&wires, server)) {
        pool.lose_session(server, pool.servers[server].epoch());
    }
    Ok(Box::new(Child { pool, wires }))
}

pub(super) fn prepare_share(parent: &Pool) -> Result<Box<dyn Heir>> {
    let has_state = |server: &Server| !server.endpoint().transport.share();
    if parent.source.is_some() || parent.servers.iter().any(has_state) {
        return Err(cannot_share("is not a fixed list of memory servers"));
    }
    parent.slabs.share()?;
    let fresh = Arc::new(Shared::new()?);
    let shared = parent.shared.get_or_init(|| fresh);
    let servers = parent.servers.iter().enumerate().map(|(number, it)| it.share(shared, number));
    let pool = Pool::with(parent.heritage.clone(), servers.collect());
    let pool = Arc::new(Pool { secret: parent.secret, first_serial: parent.first_serial, ..pool });
    // The sessions stay the parent's to watch and to end.
    pool.has_steward.store(true, SeqCst);
    pool.users.store(1, SeqCst);
    Ok(Box::new(Child { wires: open_wires(&pool, LaneKind::Bulk)?, pool }))
}

impl Heir for Child {
    fn inherit(self: Box<Self>) -> Result<Connection> {
        let Self { pool, mut wires } = *self;
        if !pool.slabs.is_shared() {
            let _layout = pool.lock_layout();
            // The parent goes on filling these, with pages that may be newer than the fork.
            for (slab, _) in (0..pool.slabs.end()).filter_map(|id| pool.slabs.held(SlabId(id))) {
                let unfinished = slab.copies().retain(|copy| !copy.is_complete());
                unfinished.iter().for_each(|copy| wires.discard(&pool, slab, copy));
            }
            // Tells each server which process now owns the session.
            for server in 0..pool.servers.len() {
                wires.send(&pool, Owner::Nobody, server, Command::plain(Verb::Renew, 0));
            }
        }
        Ok(PoolStore(pool).connection(wires))
    }
}
