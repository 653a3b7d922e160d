//! One lane's traffic with one server, kept going across broken links.
//!
//! A link that breaks is opened again, and its commands are repeated. When the server stays silent
//! for a deadline, or refuses a new link, the commands go back to their owners, who may know a
//! better server. Only releases wait for as long as the session lasts.

use super::Pool;
use super::lag::{LAG_PERIOD, LONGEST_GAP};
use crate::LaneKind;
use crate::link::{Attach, Command, Entry, Fault, Link, Reply, Status, Token, Verb};
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Links lost in a row before a first contact counts as failed.
const MAX_FIRST_TRIES: u32 = 5;

/// Who waits for a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    Nobody,
    /// A caller's request, by its index in the lane.
    Request(usize),
    /// A caller that waits within the lane.
    Caller,
    Steward,
    /// One of the steward's fills, by its index.
    Fill(usize),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Outcome {
    Answered(Status),
    /// Unanswered after so long. It may yet be carried out.
    Returned(Duration),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Event {
    pub owner: Owner,
    pub server: usize,
    pub command: Command,
    pub outcome: Outcome,
}

pub(super) struct Channel {
    server: usize,
    lane: u64,
    kind: LaneKind,
    /// Whether this lane decides for all that the server is silent or lost.
    pub is_steward: bool,
    /// The session to fork from, until the server has done so.
    pub parent: Option<Token>,
    link: Option<Box<dyn Link>>,
    epoch: u64,
    pending: VecDeque<(Owner, Command)>,
    replies: Vec<Reply>,
    next_id: u32,
    /// When `poll` last ran with commands pending.
    polled_at: Option<Duration>,
    /// Time spent waiting since the last progress or return of the commands.
    silence: Duration,
    /// Time spent waiting since the last reply.
    outage: Duration,
    /// Time spent waiting since any lane heard from the server, and the server's count of that.
    lag: Duration,
    heard: u64,
    /// Links lost since the last reply.
    failures: u32,
    /// Whether the last link was turned away, as opposed to broken or left unanswered.
    turned_away: bool,
    /// Whether it was turned away by a server that runs.
    refused: bool,
    retry_at: Duration,
    /// Until when this lane prefers other servers.
    pub shunned_until: Duration,
    /// Whether the server has ever answered.
    pub answered: bool,
    /// When the steward last renewed the session.
    pub renewed_at: Option<Duration>,
}

impl Channel {
    pub fn new(pool: &Pool, server: usize, lane: u64, kind: LaneKind) -> Self {
        Self {
            server,
            lane,
            kind,
            is_steward: false,
            parent: None,
            link: None,
            epoch: pool.servers[server].epoch(),
            pending: VecDeque::new(),
            replies: Vec::new(),
            next_id: 0,
            polled_at: None,
            silence: Duration::ZERO,
            outage: Duration::ZERO,
            lag: Duration::ZERO,
            heard: 0,
            failures: 0,
            turned_away: false,
            refused: false,
            retry_at: Duration::ZERO,
            shunned_until: Duration::ZERO,
            answered: false,
            renewed_at: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether the server has answered, or plainly will not.
    pub fn is_decided(&self) -> bool {
        self.answered || self.has_failed()
    }

    pub fn has_failed(&self) -> bool {
        self.failures > 0 && self.turned_away || self.failures >= MAX_FIRST_TRIES
    }

    pub fn is_refused(&self) -> bool {
        self.failures > 0 && self.refused
    }

    /// Whether the machine has said that no server runs.
    pub fn is_absent(&self) -> bool {
        self.failures > 0 && self.turned_away && !self.refused
    }

    /// Whether its commands wait for a server that lags.
    pub fn is_lagging(&self, pool: &Pool) -> bool {
        !self.lag.is_zero() && !self.is_idle() && pool.servers[self.server].lag.is_slow()
    }

    /// Gives the commands that `can_move` back to their owners. The link goes, since it has their
    /// buffers, and the others are repeated on a new one.
    #[cold]
    pub fn withdraw(
        &mut self,
        events: &mut VecDeque<Event>,
        can_move: impl Fn(Owner, Verb) -> bool,
    ) {
        let (before, outcome) = (events.len(), Outcome::Returned(Duration::ZERO));
        self.pending.retain(|&(owner, command)| {
            let moves = can_move(owner, command.verb);
            events.extend(moves.then_some(Event { owner, server: self.server, command, outcome }));
            !moves
        });
        if events.len() > before {
            self.link = None;
            // SAFETY: the command has no buffer.
            unsafe { self.submit(Owner::Nobody, Command::plain(Verb::Ping, 0)) };
        }
    }

    /// Forgets earlier waits, between which the server may have answered other lanes.
    pub fn forget_outage(&mut self) {
        self.outage = Duration::ZERO;
    }

    pub fn is_renewing(&self) -> bool {
        self.pending.iter().any(|(_, command)| command.verb == Verb::Renew)
    }

    /// # Safety
    /// The buffer must stay valid until the command's event, or until the channel is dropped.
    pub unsafe fn submit(&mut self, owner: Owner, command: Command) {
        let command = Command { id: self.next_id, ..command };
        self.next_id = self.next_id.wrapping_add(1);
        self.pending.push_back((owner, command));
        if let Some(link) = &mut self.link {
            // SAFETY: the link is dropped before an unanswered command gets its event.
            unsafe { link.submit(command) };
        }
    }

    /// Leaves a session that has been given up.
    pub fn catch_up(&mut self, pool: &Pool, events: &mut VecDeque<Event>) {
        if self.epoch != pool.servers[self.server].epoch() {
            self.enter_epoch(pool, events);
        }
    }

    pub fn poll(&mut self, pool: &Pool, now: Duration, events: &mut VecDeque<Event>) {
        self.catch_up(pool, events);
        if !self.is_idle() && pool.servers[self.server].is_retired() {
            self.enter_epoch(pool, events);
            self.pending.clear();
        }
        if self.is_idle() {
            return;
        }
        // Polls further apart than a tick are no fault of the server's.
        let waited =
            self.polled_at.replace(now).map_or(Duration::ZERO, |at| now.saturating_sub(at));
        self.silence += waited.min(pool.timing.tick());
        self.outage += waited.min(pool.timing.tick());
        let result = self.exchange(pool, now);
        if self.minds_lag(pool) {
            self.time_lag(
                pool,
                now,
                waited,
                !self.replies.is_empty() || matches!(result, Ok(true)),
            );
        }
        if !self.replies.is_empty() {
            self.deliver(pool, events);
        }
        match result {
            // Half a reply is progress, unless links keep breaking at that point.
            Ok(true) if self.failures == 0 => self.silence = Duration::ZERO,
            Ok(_) if self.silence < self.allowance(pool) => {}
            Ok(_) => self.fail(pool, now, None, events),
            Err(fault) => self.fail(pool, now, Some(fault), events),
        }
        if self.is_idle() {
            self.polled_at = None;
        }
    }

    /// Whether another server could stand in for this one.
    fn minds_lag(&self, pool: &Pool) -> bool {
        pool.replicas > 1 && !pool.servers[self.server].is_disk()
    }

    fn time_lag(&mut self, pool: &Pool, now: Duration, waited: Duration, has_answer: bool) {
        let lag = &pool.servers[self.server].lag;
        if has_answer {
            if lag.note_answer(std::mem::take(&mut self.lag), now, pool.timing) {
                pool.note_change();
            }
        } else if std::mem::replace(&mut self.heard, lag.heard()) != self.heard {
            self.lag = Duration::ZERO;
        } else {
            self.lag += waited.min(LONGEST_GAP);
            if self.lag >= LAG_PERIOD {
                lag.note_wait(self.lag, now, pool.timing);
            }
        }
    }

    fn exchange(&mut self, pool: &Pool, now: Duration) -> Result<bool, Fault> {
        if self.link.is_none() && now >= self.retry_at {
            self.open(pool)?;
        }
        self.link.as_mut().map_or(Ok(false), |link| link.poll(&mut self.replies))
    }

    #[cold]
    fn open(&mut self, pool: &Pool) -> Result<(), Fault> {
        let server = &pool.servers[self.server];
        let own = if server.has_session() { Entry::Resume } else { Entry::Create };
        let entry = self.parent.map_or(own, Entry::Fork);
        let token = pool.token(self.server, self.epoch);
        let attach = Attach { token, entry, lane: self.lane, kind: self.kind };
        let link = self.link.insert(server.endpoint().transport.clone().open(&attach)?);
        for &(_, command) in &self.pending {
            // SAFETY: as in `submit`.
            unsafe { link.submit(command) };
        }
        Ok(())
    }

    fn deliver(&mut self, pool: &Pool, events: &mut VecDeque<Event>) {
        for Reply { id, status } in self.replies.drain(..) {
            let position = self.pending.iter().position(|(_, command)| command.id == id);
            if let Some((owner, command)) = position.and_then(|at| self.pending.remove(at)) {
                if command.verb == Verb::Renew {
                    pool.servers[self.server].renewals.fetch_add(1, SeqCst);
                }
                let outcome = Outcome::Answered(status);
                events.push_back(Event { owner, server: self.server, command, outcome });
            }
        }
        (self.silence, self.outage, self.failures) = (Duration::ZERO, Duration::ZERO, 0);
        (self.shunned_until, self.answered, self.parent) = (Duration::ZERO, true, None);
        let server = &pool.servers[self.server];
        if let Some(link) = &self.link {
            server.learn(link.vitals());
        }
        if !server.is_up() {
            server.establish(self.epoch);
            server.silent.store(false, SeqCst);
        }
    }

    /// Drops the link after a fault, or with none after a deadline of silence.
    #[cold]
    fn fail(
        &mut self,
        pool: &Pool,
        now: Duration,
        fault: Option<Fault>,
        events: &mut VecDeque<Event>,
    ) {
        let (server, timing) = (&pool.servers[self.server], pool.timing);
        let patience = match fault {
            Some(Fault::SessionLost) => Duration::ZERO,
            Some(Fault::Absent) if !server.endpoint().transport.keeps_pages_over_restarts() => {
                timing.patience_if_absent()
            }
            _ => timing.patience(),
        };
        let may_pass = matches!(fault, Some(Fault::Broken(_))) && self.silence < timing.deadline;
        self.refused = matches!(fault, Some(Fault::Refused(_)));
        self.turned_away = self.refused || matches!(fault, Some(Fault::Absent));
        // A session that was lost stays the reason, whatever happens to the next one.
        let explains = server.has_session() || server.slabs.load(SeqCst) == 0;
        if explains && (fault.is_some() || self.failures == 0) {
            server.set_trouble(fault);
        }
        self.link = None;
        let backoff = timing.heartbeat() * self.failures.min(8).pow(2) / 64;
        (self.retry_at, self.failures) = (now + backoff, self.failures.saturating_add(1));
        if !may_pass {
            self.shunned_until = now + timing.deadline;
            if self.is_steward && !server.silent.swap(true, SeqCst) {
                // Some lane has had an answer since the last failure.
                self.outage = self.outage.min(self.silence);
            }
            self.return_commands(events);
        }
        let is_overdue = self.is_steward && !server.is_up() && self.outage >= patience;
        if server.has_session() && (patience.is_zero() || is_overdue) {
            pool.lose_session(self.server, self.epoch);
        }
    }

    /// How long this try may stay silent. Later ones get longer, since each needs a new handshake.
    fn allowance(&self, pool: &Pool) -> Duration {
        pool.timing.deadline * (1 + self.failures.min(3))
    }

    fn return_commands(&mut self, events: &mut VecDeque<Event>) {
        let outcome = Outcome::Returned(std::mem::take(&mut self.silence));
        self.pending.retain(|&(owner, command)| {
            if owner != Owner::Nobody {
                events.push_back(Event { owner, server: self.server, command, outcome });
            }
            command.verb == Verb::Release
        });
        // The steward keeps asking, so that the outage goes on being timed.
        if self.is_steward && self.is_idle() {
            // SAFETY: the command has no buffer.
            unsafe { self.submit(Owner::Nobody, Command::plain(Verb::Ping, 0)) };
        }
    }

    #[cold]
    fn enter_epoch(&mut self, pool: &Pool, events: &mut VecDeque<Event>) {
        (self.link, self.parent, self.outage) = (None, None, Duration::ZERO);
        (self.lag, self.shunned_until) = (Duration::ZERO, Duration::ZERO);
        self.epoch = pool.servers[self.server].epoch();
        self.pending.retain(|(_, command)| command.verb != Verb::Release);
        self.return_commands(events);
    }

    /// Returns how long the lane may sleep, for this channel's part.
    pub fn arm(&mut self, pool: &Pool, now: Duration, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        let limit = pool.timing.tick().min(self.allowance(pool).saturating_sub(self.silence));
        let is_timed = self.minds_lag(pool) && pool.servers[self.server].is_up();
        let limit = if is_timed { limit.min(LAG_PERIOD) } else { limit };
        match &mut self.link {
            _ if self.pending.is_empty() => Duration::MAX,
            None => limit.min(self.retry_at.saturating_sub(now)),
            Some(link) => match link.arm(watch) || self.polled_at.is_none() {
                true => Duration::ZERO,
                false => limit,
            },
        }
    }
}
