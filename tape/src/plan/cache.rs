//! The simulation of one thread's share of local memory.
//!
//! A trace gives only a page's first touch in a microset, so the page counts as in use until that
//! microset ends. Only a share smaller than a microset evicts such a page.

use super::Eviction;
use super::next_use::NEVER;
use crate::{Access, Page};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, VecDeque};

struct Resident {
    /// Its key in `idle`, while it is there.
    rank: u64,
    /// The number of the miss that brought it in.
    miss: usize,
}

/// What an access did.
pub struct Touch {
    /// The number of the miss that brought its page in.
    pub miss: usize,
    /// Whether that miss was this access.
    pub missed: bool,
    /// The page that made room.
    pub evicted: Option<Page>,
}

pub struct Cache {
    eviction: Eviction,
    capacity: usize,
    resident: FxHashMap<Page, Resident>,
    /// The pages of the open microset, oldest first, with their ranks.
    in_use: VecDeque<(u64, Page)>,
    /// The other resident pages. The highest rank leaves first.
    idle: BTreeMap<u64, Page>,
    clock: u64,
    misses: usize,
}

impl Cache {
    pub fn new(eviction: Eviction, capacity: usize) -> Self {
        let (resident, in_use, idle) = Default::default();
        Self { eviction, capacity, resident, in_use, idle, clock: 0, misses: 0 }
    }

    pub fn touch(&mut self, Access { page, fresh, .. }: Access, next_use: u32) -> Touch {
        self.clock += 1;
        let rank = match self.eviction {
            Eviction::Min if next_use != NEVER => self.clock + u64::from(next_use),
            _ => u64::MAX - self.clock,
        };
        let earlier = self.resident.remove(&page);
        let evicted = match &earlier {
            Some(earlier) => {
                if self.idle.remove(&earlier.rank).is_none() {
                    self.in_use.retain(|&(_, other)| other != page);
                }
                fresh.then_some(page)
            }
            None if self.resident.len() >= self.capacity => self.evict(),
            None => None,
        };
        let kept = earlier.filter(|_| !fresh).map(|earlier| earlier.miss);
        let miss = kept.unwrap_or(self.misses);
        self.misses += usize::from(kept.is_none());
        self.resident.insert(page, Resident { rank, miss });
        self.in_use.push_back((rank, page));
        Touch { miss, missed: kept.is_none(), evicted }
    }

    pub fn end_microset(&mut self) {
        self.idle.extend(self.in_use.drain(..));
    }

    pub fn evict(&mut self) -> Option<Page> {
        let (_, page) = self.idle.pop_last().or_else(|| self.in_use.pop_front())?;
        self.resident.remove(&page);
        Some(page)
    }
}
