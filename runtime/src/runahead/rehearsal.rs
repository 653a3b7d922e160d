//! Runahead under `fltrace record`: it fetches nothing, so that every miss still traps and is
//! recorded, and only says which of them it had foreseen.

use super::Shared;
use super::driver::{Driver, Miss};
use super::pages::{Pages, Sight, number_of, page_of};
use crate::address_space::PAGES;
use farmem_pager::{Cause, Peek, Trapped};
use farmem_pages::{PAGE_BYTES, fit};
use farmem_runahead::LINE_BYTES;
use std::time::Duration;

const ENTRIES: usize = 8192;
/// It judges as if over a fast network, whatever the store.
const LATENCY: Duration = Duration::from_micros(30);
/// A fault that brings in more pages is a stream's.
const MAX_LONE_PAGES: usize = 6;

/// Pages that would have been fetched, by their low bits, and whether as markers.
type Foreseen = [(u64, bool); ENTRIES];

pub struct Rehearsal {
    driver: Driver,
    foreseen: Box<Foreseen>,
}

struct Pretended<'a> {
    foreseen: &'a mut Foreseen,
    memory: &'a mut dyn Peek,
    /// Pages of this run, which would still be on their way.
    in_flight: Vec<u64>,
}

fn entry(address: u64) -> usize {
    fit::<usize, _>(number_of(address)) % ENTRIES
}

impl Rehearsal {
    pub fn new(shared: &'static Shared) -> Self {
        Self { driver: Driver::new(shared), foreseen: Box::new([(0, false); _]) }
    }

    /// Whether runahead would have fetched the page of `fault` beforehand.
    pub fn foresaw(&mut self, fault: &Trapped, memory: &mut dyn Peek) -> bool {
        if !matches!(fault.cause, Cause::Read | Cause::Write) {
            return false;
        }
        let address = fault.address as u64;
        let (page, is_marker) = self.foreseen[entry(address)];
        let foreseen = page == number_of(address);
        if foreseen {
            self.foreseen[entry(address)] = (0, false);
        }
        if if foreseen { is_marker } else { fault.ahead_pages <= MAX_LONE_PAGES } {
            let miss = Miss { thread: fault.thread.cast_unsigned(), address, hinted: None };
            let mut pages =
                Pretended { foreseen: &mut self.foreseen, memory, in_flight: Vec::new() };
            self.driver.look_ahead(&miss, &mut pages);
        }
        foreseen
    }
}

impl Pages for Pretended<'_> {
    fn sight(&self, address: u64) -> Sight {
        if !self.memory.manages(page_of(address)) {
            return Sight::Unmanaged;
        }
        match Sight::of(&PAGES, page_of(address)) {
            Sight::Far if self.foreseen[entry(address)].0 == number_of(address) => Sight::Moving,
            sight => sight,
        }
    }

    fn read_moving(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> bool {
        let mut page = [0; PAGE_BYTES];
        let has_arrived = self.foreseen[entry(address)] == (number_of(address), false)
            && !self.in_flight.contains(&number_of(address))
            && self.memory.copy(page_of(address), &mut page);
        line.copy_from_slice(&page[fit::<usize, _>(address) % PAGE_BYTES..][..LINE_BYTES]);
        has_arrived
    }

    fn fetch(&mut self, address: u64, as_marker: bool) -> bool {
        self.foreseen[entry(address)] = (number_of(address), as_marker);
        self.in_flight.push(number_of(address));
        true
    }

    fn release(&mut self, address: u64) {
        self.foreseen[entry(address)].1 = false;
    }

    fn send(&mut self) {}

    fn latency(&self) -> Duration {
        LATENCY
    }

    fn most_pages(&self) -> u16 {
        64
    }
}
