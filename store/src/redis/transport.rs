//! What the links of one process to one node, and to its successors, have in common.

#![forbid(unsafe_code)]

use super::backlog::{Backlog, Origin, Position};
use super::dial::Dial;
use super::errors::{self, ACL_FIX};
use super::health::{Health, Report};
use super::link::RedisLink;
use super::pipe::{self, Node};
use super::route::{Place, Route};
use super::seed::Access;
use crate::link::{Attach, Command, Entry, Fault, Link, Token, Transport, Verb};
use crate::pool::Timing;
use crate::resp::reply::Value;
use crate::{Error, descriptors, host};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

/// With this many pages in the backlog, the pool is asked to move the slabs elsewhere.
const MOST_BACKLOG_PAGES: usize = 4096;
/// How long [`RedisTransport::call`] sleeps while a name is being looked up.
const GLANCE: Duration = Duration::from_millis(5);
const MAX_TRIES: usize = 4;

pub(super) struct RedisTransport {
    /// For messages.
    pub name: String,
    pub access: Arc<Access>,
    pub route: Route,
    pub health: Health,
    pub backlog: Backlog,
    pub timing: Timing,
    /// The start of the run's keys: the layout's version, the hash tag and the run.
    pub run_keys: String,
    /// The start of this program's.
    prefix: String,
    pub lease_ms: String,
    links_opened: AtomicUsize,
    /// Whether another process uses the same slabs, and so could not see the backlog.
    is_shared: AtomicBool,
    skips_wait: AtomicBool,
    has_warned_of_stops: AtomicBool,
}

impl RedisTransport {
    pub fn new(
        name: String,
        access: Arc<Access>,
        route: Route,
        run_keys: String,
        timing: Timing,
    ) -> Self {
        Self {
            name,
            route,
            health: Health::new(),
            backlog: Backlog::default(),
            timing,
            prefix: format!("{run_keys}.{:x}", u128::from_le_bytes(host::random())),
            run_keys,
            lease_ms: lease(timing).as_millis().to_string(),
            links_opened: AtomicUsize::new(0),
            is_shared: AtomicBool::new(false),
            skips_wait: access.url.skips_wait.into(),
            has_warned_of_stops: AtomicBool::new(false),
            access,
        }
    }

    pub fn lease(&self) -> Duration {
        lease(self.timing)
    }

    pub fn session_key(&self, token: Token) -> Vec<u8> {
        format!("{}:session:{:x}", self.prefix, u128::from_le_bytes(token)).into()
    }

    pub fn slab_key(&self, handle: u64) -> Vec<u8> {
        format!("{}:slab:{handle}", self.prefix).into()
    }

    pub fn next_serial(&self) -> usize {
        self.links_opened.fetch_add(1, Relaxed)
    }

    /// How a link is to make its session, if that may be missing.
    pub fn origin(&self, attach: &Attach) -> Option<Origin> {
        let session = self.session_key(attach.token);
        self.backlog.unmade(&session).or_else(|| match attach.entry {
            Entry::Resume => None,
            Entry::Create => Some(Origin { session, ancestors: Vec::new(), inherits: false }),
            Entry::Fork(parent) => {
                let parent = self.session_key(parent);
                let earlier = self.backlog.unmade(&parent);
                let inherits = earlier.as_ref().is_none_or(|earlier| earlier.inherits);
                let earlier = earlier.into_iter().flat_map(|earlier| earlier.ancestors);
                Some(Origin {
                    session,
                    ancestors: [parent].into_iter().chain(earlier).collect(),
                    inherits,
                })
            }
        })
    }

    pub fn find(&self, dial: &mut Dial) -> Result<Option<(Place, Node)>, Fault> {
        dial.advance(&self.access, &self.route, self.timing.deadline / 4)
    }

    /// Returns whether `reply` is a redirect that the next link will follow. Sentinels know better.
    pub fn follow(&self, reply: &[u8], speaker: &Node) -> bool {
        let place =
            Place::of_redirect(reply, speaker).filter(|_| self.access.url.sentinels.is_none());
        place.map(|place| self.route.point_to(place)).is_some()
    }

    /// Where other nodes may take over, a dead one is a reason to wait for its successor.
    pub fn soften(&self, fault: Fault, place: &Place) -> Fault {
        match (fault, self.route.nodes()) {
            (Fault::Absent, [only]) if only.host == place.host => Fault::Absent,
            (Fault::Absent, _) => Fault::Broken(format!("connection refused by {}", place.host)),
            (other, _) => other,
        }
    }

    pub fn learn(&self, report: &Report) {
        self.health.learn(report, self.timing);
        if let Some(lasts) = report.lasts.filter(|_| report.refuses_writes) {
            self.warn_of_refusal();
            if lasts <= self.lease() {
                self.health.note_failing();
            }
        }
    }

    pub fn may_put_off(&self) -> bool {
        !self.is_shared.load(SeqCst)
    }

    /// Whether a change belongs in the backlog, although the link may write.
    pub fn must_put_off(&self, command: &Command) -> bool {
        match command.verb {
            // It would be overtaken by the older page.
            Verb::Write => {
                !self.backlog.find((command.handle, command.index), command.pages).is_empty()
            }
            Verb::Release | Verb::Goodbye => self.may_have_unmade_forks(),
            _ => false,
        }
    }

    /// A child that was forked during the refusals has yet to take its hold on our slabs.
    fn may_have_unmade_forks(&self) -> bool {
        self.health.has_refused_within(self.timing.patience())
    }

    pub fn due_releases(&self) -> Vec<u64> {
        if self.may_have_unmade_forks() { Vec::new() } else { self.backlog.releases() }
    }

    pub fn keep_pages(&self, first: Position, pages: &[u8]) {
        if self.backlog.keep(first, pages) >= MOST_BACKLOG_PAGES && self.health.is_refusing() {
            self.health.note_failing();
        }
        self.warn_of_refusal();
    }

    pub fn waits_for_replicas(&self) -> bool {
        self.health.replicas() > 0 && !self.skips_wait.load(Relaxed)
    }

    pub fn stop_waiting(&self, reply: &[u8]) {
        if !self.skips_wait.swap(true, Relaxed) {
            let reply = String::from_utf8_lossy(reply);
            let cause = format!("refuses WAIT, so a failover can lose the last pages: {reply}");
            self.warn(&cause, &format!("{ACL_FIX}, or add wait=false to the URL's options"));
        }
    }

    pub fn warn_of_refusal(&self) {
        if self.health.is_refusing() && self.health.should_warn() {
            let Error { cause, fix, .. } = errors::cannot_save();
            self.warn(&format!("{cause}; new pages stay elsewhere until it can"), &fix);
        }
    }

    pub fn warn_of_stops(&self, refusal: &Error) {
        if !self.has_warned_of_stops.swap(true, Relaxed) {
            let (cause, seconds) = (&refusal.cause, self.lease().as_secs_f32() * 2.0 / 3.0);
            self.warn(
                &format!("{cause}; a program stopped for {seconds:.0} s may lose its pages"),
                ACL_FIX,
            );
        }
    }

    fn warn(&self, cause: &str, fix: &str) {
        descriptors::write_standard_error(&format!(
            "farmem: {} {cause}\n  fix: {fix}\n",
            self.name
        ));
    }

    /// Runs one command on a connection of its own, and waits for what `read` makes of the reply.
    pub fn call<T>(&self, words: &[&[u8]], read: impl Fn(Value<'_>) -> T) -> Result<T, Fault> {
        let mut result = Err(pipe::silent());
        for _ in 0..MAX_TRIES {
            let mut has_moved_on = false;
            result = self.locate().and_then(|(place, node)| {
                let answer = self.access.open(&node)?.call(words, self.timing.deadline, |value| {
                    let Value::Error(text) = value else { return Ok(read(value)) };
                    has_moved_on = self.follow(text, &node);
                    Err(errors::fault(text))
                });
                answer.inspect(|_| self.route.confirm(&place, &node))
            });
            match result {
                Ok(_) | Err(Fault::Refused(_)) => break,
                _ if has_moved_on => {}
                _ => self.route.doubt(),
            }
        }
        result
    }

    fn locate(&self) -> Result<(Place, Node), Fault> {
        let (mut dial, start) = (Dial::new(&self.route), Instant::now());
        while start.elapsed() < self.timing.patience() {
            if let Some(found) = self.find(&mut dial)? {
                return Ok(found);
            }
            host::wait(dial.watch().as_slice(), GLANCE);
        }
        Err(pipe::silent())
    }
}

fn lease(timing: Timing) -> Duration {
    timing.patience() * 3 / 2
}

impl Transport for RedisTransport {
    fn open(self: Arc<Self>, attach: &Attach) -> Result<Box<dyn Link>, Fault> {
        Ok(Box::new(RedisLink::new(self, *attach)))
    }

    fn for_child(&self) -> Option<Arc<dyn Transport>> {
        let (name, access, keys) = (self.name.clone(), self.access.clone(), self.run_keys.clone());
        Some(Arc::new(Self {
            health: self.health.for_child(),
            backlog: self.backlog.for_child(),
            prefix: self.prefix.clone(),
            skips_wait: self.skips_wait.load(Relaxed).into(),
            has_warned_of_stops: self.has_warned_of_stops.load(Relaxed).into(),
            ..Self::new(name, access, self.route.for_child(), keys, self.timing)
        }))
    }

    fn share(&self) -> bool {
        self.is_shared.store(true, SeqCst);
        true
    }

    fn keeps_pages_over_restarts(&self) -> bool {
        true
    }

    fn write_refusal(&self) -> Option<Error> {
        let named =
            |error: Error| Error { cause: format!("{} {}", self.name, error.cause), ..error };
        self.health.is_refusing().then(errors::cannot_save).map(named)
    }
}
