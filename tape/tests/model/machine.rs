//! A model of a program and a pager, small enough to reason about, around the real tape code.

use farmem_tape::*;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use tempfile::TempDir;

pub const MAPPING_PAGES: usize = 1 << 16;
pub const MAIN: Thread = Thread(0);

/// A thread's touch of a page of the program's one mapping.
pub type Touch = (Thread, usize);

pub fn on_main(pages: impl IntoIterator<Item = usize>) -> Vec<Touch> {
    pages.into_iter().map(|page| (MAIN, page)).collect()
}

pub fn scattered(seed: u64, pages: usize, count: usize) -> Vec<usize> {
    let mut state = seed;
    let next = |_| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % pages
    };
    (0..count).map(next).collect()
}

pub fn program() -> Program {
    Program { name: "model".into(), fingerprint: 7 }
}

pub struct Recording {
    pub directory: TempDir,
    pub trace: Trace,
}

impl Recording {
    /// Traces `touches`, of which those of odd pages are writes.
    pub fn new(touches: &[Touch], microset_pages: u32) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("trace");
        let mut recorder = Recorder::create(&path, &program(), microset_pages).unwrap();
        let (mut names, base) = (Names::default(), 0x7000_0000);
        names.mapped(MAIN, base, MAPPING_PAGES * PAGE_BYTES);
        let (mut mapped, mut seen) = (HashSet::new(), HashSet::new());
        for &(thread, page) in touches {
            let address = base + page * PAGE_BYTES;
            let switched = recorder.owner().is_some_and(|owner| owner != thread);
            if switched || (!mapped.contains(&page) && recorder.is_full_for(address)) {
                recorder.close_microset().unwrap();
                mapped.clear();
            }
            if mapped.insert(page) {
                recorder.touch(&mut names, thread, address, seen.insert(page));
            }
            if page % 2 == 1 {
                recorder.written(&names, address);
            }
        }
        recorder.finish().unwrap();
        Self { trace: Trace::open(&path).unwrap(), directory }
    }

    pub fn plan_with(&self, options: &PlanOptions) -> (PathBuf, PlanSummary) {
        let path = self.directory.path().join("tape");
        let mut last = (0, 0);
        let summary = plan(&self.trace, options, &path, |done, all| last = (done, all)).unwrap();
        assert_eq!(last.0, last.1, "the progress bar ends full");
        (path, summary)
    }

    pub fn plan(&self, budget_pages: usize) -> Tape {
        Tape::open(&self.plan_with(&PlanOptions::new((budget_pages * PAGE_BYTES) as u64)).0)
            .unwrap()
    }
}

#[derive(Debug, Default)]
pub struct Counts {
    pub faults: usize,
    pub blocking: usize,
    pub fetched: usize,
    pub unannounced_writes: usize,
    pub lost: usize,
    pub found: usize,
}

struct Frame {
    parked: bool,
    writable: bool,
    age: u64,
}

/// A pager whose reads take no time, and whose own policy is FIFO.
#[derive(Default)]
struct Pager {
    frames: HashMap<usize, Frame>,
    queue: BTreeMap<u64, usize>,
    clock: u64,
    stored: HashSet<usize>,
    counts: Counts,
}

impl Memory for Pager {
    fn presence(&self, address: usize) -> Presence {
        match self.frames.get(&address) {
            None => Presence::Absent,
            Some(frame) if frame.parked => Presence::Parked,
            Some(_) => Presence::Coming,
        }
    }
}

impl Pager {
    fn fetch(&mut self, Fetch { address, write, key }: Fetch) {
        self.clock += 1;
        let frame = Frame { parked: key, writable: write, age: self.clock };
        match self.frames.insert(address, frame) {
            Some(old) => _ = self.queue.remove(&old.age),
            None => self.counts.fetched += usize::from(self.stored.contains(&address)),
        }
        self.queue.insert(self.clock, address);
    }

    fn evict_one(&mut self, player: &mut Player, names: &Names) {
        let released = std::iter::from_fn(|| player.next_victim(names))
            .find(|address| self.frames.contains_key(address));
        let queue = || self.queue.values().copied();
        let victim = released
            .or_else(|| queue().find(|&address| !player.holds(names, address)))
            .or_else(|| queue().next())
            .unwrap();
        self.queue.remove(&self.frames.remove(&victim).unwrap().age);
        self.stored.insert(victim);
    }
}

/// Runs `touches` by `tape`, at other addresses than those recorded.
pub fn replay(tape: Tape, budget_pages: usize, touches: &[Touch]) -> Counts {
    let (mut names, base) = (Names::default(), 0x5555_5000);
    let mut player = Player::new(tape, &mut names, budget_pages * PAGE_BYTES);
    names.mapped(MAIN, base, MAPPING_PAGES * PAGE_BYTES);
    let mut pager = Pager::default();
    for &(thread, page) in touches {
        let (address, write) = (base + page * PAGE_BYTES, page % 2 == 1);
        let presence = pager.presence(address);
        if presence == Presence::Coming {
            pager.counts.unannounced_writes +=
                usize::from(write && !pager.frames[&address].writable);
            continue;
        }
        let mut fetches = Vec::new();
        let outcome = player.fault(thread, address, &names, &pager, &mut fetches).unwrap();
        pager.counts.faults += 1;
        pager.counts.blocking +=
            usize::from(presence == Presence::Absent && pager.stored.contains(&address));
        pager.counts.lost += usize::from(outcome == Outcome::Lost);
        pager.counts.found += usize::from(outcome == Outcome::Found);
        fetches.push(Fetch { address, write, key: false });
        fetches.into_iter().for_each(|fetch| pager.fetch(fetch));
        while pager.frames.len() > budget_pages {
            pager.evict_one(&mut player, &names);
        }
    }
    pager.counts
}
