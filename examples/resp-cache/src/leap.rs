//! A predictor in the manner of Leap (Al Maruf and Chowdhury, 2020), as a baseline.
//!
//! It finds the stride that most recent misses share, by a Boyer-Moore vote, and reads along it.
//! The reach grows while guesses are right, and shrinks to nothing while they are wrong.

use farmem_sidecar::{Address, FarMemory, Request};
use hashbrown::HashMap;
use std::collections::VecDeque;

const HISTORY: usize = 32;
/// The vote begins among this many of the newest strides, and widens until it finds a majority.
const FIRST_VOTE: usize = 4;
const MAX_REACH: usize = 8;
const MAX_GUESSES: usize = 256;

#[derive(Default)]
pub struct Leap {
    last_offset: u64,
    /// Newest first.
    strides: VecDeque<i64>,
    trend: i64,
    reach: usize,
    /// Right guesses since the last miss that had to wait.
    hits: usize,
    guesses: HashMap<Address, (usize, Request)>,
}

impl Leap {
    /// Notes a miss, and returns its read if that was guessed.
    pub fn miss(&mut self, address: Address, length: usize) -> Option<Request> {
        self.strides.push_front(address.offset.wrapping_sub(self.last_offset).cast_signed());
        self.strides.truncate(HISTORY);
        self.last_offset = address.offset;
        let (_, request) = self.guesses.remove(&address).filter(|guess| guess.0 == length)?;
        self.hits += 1;
        Some(request)
    }

    /// Reads ahead of a miss that was not guessed.
    pub fn guess(&mut self, far: &FarMemory, mut address: Address, length: usize) {
        self.trend = majority(self.strides.make_contiguous()).unwrap_or(self.trend);
        let wanted = match std::mem::take(&mut self.hits) {
            0 => usize::from(self.strides.front() == Some(&self.trend)),
            hits => (hits + 1).next_power_of_two().min(MAX_REACH),
        };
        self.reach = wanted.max(self.reach / 2);
        if self.guesses.len() > MAX_GUESSES {
            self.guesses.clear();
        }
        for _ in 0..self.reach {
            address.offset = address.offset.wrapping_add_signed(self.trend);
            // A guess past either end of the region is refused.
            let Ok(request) = far.read(address, length) else { break };
            self.guesses.insert(address, (length, request));
        }
    }

    /// Drops the guess that a write to `address` makes stale.
    pub fn written(&mut self, address: Address) {
        self.guesses.remove(&address);
    }
}

fn majority(strides: &[i64]) -> Option<i64> {
    let sizes = std::iter::successors(Some(FIRST_VOTE), |size| Some(size * 2));
    sizes.map_while(|size| strides.get(..size)).find_map(|voters| {
        let (leader, _) = voters.iter().fold((0, 0), |(leader, lead), &stride| match lead {
            0 => (stride, 1),
            _ => (leader, if stride == leader { lead + 1 } else { lead - 1 }),
        });
        let votes = voters.iter().filter(|&&stride| stride == leader).count();
        (votes > voters.len() / 2).then_some(leader)
    })
}
