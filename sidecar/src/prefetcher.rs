//! Works out which keys will miss, and keeps Host View current.
//!
//! | Event | Host View | Key-to-address map |
//! |---|---|---|
//! | A client's write is parsed | add | |
//! | A client's delete is parsed | remove | |
//! | An item is prefetched, or read by the miss path | add | |
//! | An item is flushed to far memory | remove | bind |
//! | A clean item is dropped, or a prefetched one expires | remove | |
//! | The far copy is superseded or deleted | | forget |
//!
//! Only a key that a request named is ever fetched. A wrong Host View costs a miss or a needless
//! fetch, and the miss path corrects it.

#![forbid(unsafe_code)]

use crate::limits::MAX_PIECE_BYTES;
use crate::link::{Command, Link, Span};
use crate::parser::{Operation, RequestParser};
use crate::settings::Sidecar;
use crate::view::HostView;
use crate::zone::{Label, Producer};
use hashbrown::{HashMap, HashTable};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Shards grow one at a time, which keeps each pause short.
const SHARDS: usize = 8;

/// An item to fetch.
pub struct Prefetch {
    pub span: Span,
    key: Arc<[u8]>,
    label: Label,
}

struct Binding {
    hash: u64,
    key: Arc<[u8]>,
    span: Span,
}

/// The accesses of one packet.
#[derive(Default)]
struct Batch {
    hashes: Vec<u64>,
    operations: Vec<Operation>,
    cached: Vec<bool>,
}

pub struct Prefetcher {
    link: Arc<Link>,
    settings: Sidecar,
    /// `None` for a connection that could not be parsed.
    parsers: HashMap<u64, Option<Box<dyn RequestParser>>>,
    view: HostView,
    /// One binding a hash. Of two keys that collide, only the later is prefetched.
    bindings: HashTable<Binding>,
    /// For each key being fetched, the time of its lookup.
    in_flight: HashMap<u64, u64>,
    producer: Producer,
    batch: Batch,
}

impl Prefetcher {
    pub fn new(link: Arc<Link>, settings: Sidecar) -> Self {
        Self {
            link,
            settings,
            parsers: HashMap::new(),
            view: HostView::new(0, SHARDS),
            bindings: HashTable::new(),
            in_flight: HashMap::new(),
            producer: Producer::default(),
            batch: Batch::default(),
        }
    }

    /// Learns from the command that ends at `time`, and names the items to fetch.
    pub fn observe(&mut self, command: Command<'_>, time: u64, fetch: impl FnMut(Prefetch)) {
        match command {
            Command::Mirror(connection, bytes) => {
                self.parse(connection, bytes);
                self.determine_misses(time, fetch);
            }
            Command::Close(connection) => drop(self.parsers.remove(&connection)),
            Command::Bind(key, span) => {
                let hash = self.unbind(key);
                self.view.remove(hash);
                let fits = self.link.zone.geometry().admits(key.len(), span.length);
                if fits && span.length <= MAX_PIECE_BYTES {
                    let binding = Binding { hash, key: key.into(), span };
                    self.bindings.insert_unique(hash, binding, |binding| binding.hash);
                }
            }
            Command::Forget(key) => drop(self.unbind(key)),
            Command::Loaded(hash) => self.view.insert(hash),
            Command::Dropped(hash) => self.view.remove(hash),
            Command::Discard(region) => {
                let outside =
                    |span: Span| span.address < region.address || span.end() > region.end();
                self.bindings.retain(|binding| outside(binding.span));
            }
            Command::Read(_) | Command::Write(..) => {}
        }
    }

    /// Puts a fetched item in the Loading Zone, unless its key has changed since.
    pub fn deliver(&mut self, prefetch: &Prefetch, value: &[u8]) {
        let (label, counters) = (prefetch.label, &self.link.signals().counters);
        if self.in_flight.get(&label.hash) != Some(&label.time) {
            return;
        }
        self.in_flight.remove(&label.hash);
        self.producer.produce(&self.link.zone, label, (&prefetch.key, value), |expired| {
            self.view.remove(expired);
            counters.expired.fetch_add(1, Relaxed);
        });
        self.view.insert(label.hash);
    }

    fn unbind(&mut self, key: &[u8]) -> u64 {
        let hash = self.link.hash(key);
        self.in_flight.remove(&hash);
        if let Ok(entry) = self.bindings.find_entry(hash, |binding| binding.hash == hash) {
            entry.remove();
        }
        hash
    }

    fn parse(&mut self, connection: u64, bytes: &[u8]) {
        let Self { link, settings, parsers, batch, .. } = self;
        batch.hashes.clear();
        batch.operations.clear();
        let slot = parsers.entry(connection).or_insert_with(|| Some((settings.new_parser)()));
        let Some(parser) = slot else { return };
        let mut found = |key: &[u8], operation| {
            batch.hashes.push(link.hash(key));
            batch.operations.push(operation);
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| parser.parse(bytes, &mut found)));
        if !matches!(outcome, Ok(Ok(()))) {
            *slot = None;
            link.signals().counters.unparsable.fetch_add(1, Relaxed);
        }
    }

    /// Looks each run of reads up as one batch. Writes and deletes take effect between the runs.
    fn determine_misses(&mut self, time: u64, mut fetch: impl FnMut(Prefetch)) {
        let Batch { hashes, operations, cached } = &mut self.batch;
        let (mut rest, mut requested, mut fetched) = (&hashes[..], 0, 0);
        for run in operations.chunk_by(|a, b| a == b) {
            let (hashes, operation);
            ((hashes, rest), operation) = (rest.split_at(run.len()), run[0]);
            if operation == Operation::Read
                || (operation == Operation::Delete && self.settings.prefetch_deletes)
            {
                requested += hashes.len() as u64;
                cached.resize(hashes.len(), false);
                self.view.find_batch(hashes, cached);
                for (&hash, _) in hashes.iter().zip(&*cached).filter(|(_, cached)| !**cached) {
                    if let Some(binding) = self.bindings.find(hash, |bound| bound.hash == hash)
                        && let hashbrown::hash_map::Entry::Vacant(entry) =
                            self.in_flight.entry(hash)
                    {
                        entry.insert(time);
                        let label = Label { hash, time, address: binding.span.address };
                        fetch(Prefetch { span: binding.span, key: binding.key.clone(), label });
                        fetched += 1;
                    }
                }
            }
            match operation {
                Operation::Write => hashes.iter().for_each(|&hash| self.view.insert(hash)),
                Operation::Delete => hashes.iter().for_each(|&hash| self.view.remove(hash)),
                Operation::Read => {}
            }
        }
        let counters = &self.link.signals().counters;
        counters.keys_requested.fetch_add(requested, Relaxed);
        counters.prefetched.fetch_add(fetched, Relaxed);
    }
}
