//! The stretch of a track that is fetched ahead of its thread.
//!
//! ```text
//!        cursor                                    issued
//! ... ---|----K--------K--------K--------K--------K|-------- ...
//! passed   every fetch here holds its page          read from the file, not yet acted on
//! ```
//!
//! A key page `K` is read but not mapped, so its fault tells where the thread is. Every other page
//! is mapped as it arrives. With several keys ahead, one that is never touched does no harm.

use super::guard::Guard;
use super::{Fetch, Memory, Presence, Shared};
use crate::format::tape::{Action, Step};
use crate::{Names, Pace, Page, Result, Thread};
use std::collections::VecDeque;

/// Where pages are local already, the window stretches to this many times its planned size.
const STRETCH: usize = 8;
/// How many keys other threads may take from a window, and see replaced at once, until its own
/// thread has passed a batch.
const REPLACED_KEYS: usize = 4;

/// What a window works with while it handles one fault.
pub struct Context<'a> {
    pub shared: &'a mut Shared,
    pub names: &'a Names,
    pub memory: &'a dyn Memory,
    /// The page that has faulted. The pager is about to bring it in.
    pub faulted: Option<Page>,
    pub fetches: &'a mut Vec<Fetch>,
}

impl Context<'_> {
    /// `None` if the page's mapping does not exist.
    fn locate(&self, page: Page) -> Option<(usize, Presence)> {
        let address = self.names.address(page)?;
        let faulted = self.faulted == Some(page);
        Some((address, if faulted { Presence::Coming } else { self.memory.presence(address) }))
    }

    fn fetch(&mut self, step: Step, address: usize, key: bool) {
        self.fetches.push(Fetch { address, write: step.action == Action::Write, key });
    }
}

#[derive(Debug)]
pub struct Window {
    thread: Thread,
    pace: Pace,
    length: usize,
    /// The number of the first step of `ahead`.
    cursor: usize,
    ahead: VecDeque<Step>,
    /// How many steps of `ahead` have been acted on.
    issued: usize,
    /// The numbers of the steps that are keys, in order.
    keys: VecDeque<usize>,
    fetches_since_key: usize,
    /// Keys that other threads have touched since the cursor last passed a batch.
    struck_keys: usize,
    /// Whether an issued step lacked its mapping.
    incomplete: bool,
}

impl Window {
    pub fn new(thread: Thread, pace: Pace, length: usize) -> Self {
        let (cursor, ahead, issued, keys, fetches_since_key, incomplete) = Default::default();
        Self {
            thread,
            pace,
            length,
            cursor,
            ahead,
            issued,
            keys,
            fetches_since_key,
            struck_keys: 0,
            incomplete,
        }
    }

    pub fn cursor(&self) -> usize {
        self.cursor
    }

    /// The steps from the cursor on that have been read.
    pub fn ahead(&self) -> &VecDeque<Step> {
        &self.ahead
    }

    /// The most steps that it spans. A fetch comes with about one release.
    pub fn max_steps(&self) -> usize {
        2 * STRETCH * self.pace.window_pages()
    }

    /// The number of the step of the first `among` keys that is for `page`.
    pub fn key_for(&self, page: Page, among: usize) -> Option<usize> {
        self.keys
            .iter()
            .take(among)
            .copied()
            .find(|&key| self.ahead[key - self.cursor].page == page)
    }

    /// The number of the first step that fetches `page`, in the window or a batch past it.
    pub fn find(&self, page: Page) -> Option<usize> {
        let mut near = self.ahead.iter().take(self.issued + 2 * self.pace.batch_pages as usize);
        near.position(|step| step.page == page && step.is_fetch()).map(|index| self.cursor + index)
    }

    /// Gives up the key on `page`, which another thread is about to map.
    ///
    /// The very next unmapped page replaces it. A batch more for each would let the other thread
    /// drag this window far ahead of its own. One that goes on along this track would then trap on
    /// every page, so only a few are replaced.
    pub fn strike_key(&mut self, page: Page, context: &mut Context) -> Result<()> {
        self.keys.retain(|&key| self.ahead[key - self.cursor].page != page);
        context.shared.keys.remove(&page);
        self.struck_keys += 1;
        if self.struck_keys > REPLACED_KEYS {
            return Ok(());
        }
        self.fetches_since_key = self.pace.batch_pages as usize;
        self.fill(context)
    }

    /// Moves the cursor to `position`, which may be anywhere on the track.
    pub fn seek(&mut self, position: usize, context: &mut Context) -> Result<()> {
        if position.abs_diff(self.cursor) >= self.pace.batch_pages as usize {
            self.struck_keys = 0;
        }
        if position < self.cursor {
            return self.rewind(position, context);
        }
        while self.keys.front().is_some_and(|&key| key < position) {
            self.drop_first_key(context);
        }
        while self.cursor < position {
            self.read(1, context.shared)?;
            let Some(step) = self.ahead.pop_front() else { break };
            match step.action {
                Action::Release => context.shared.holds.release(step.page),
                _ if self.issued == 0 => _ = context.shared.holds.take(step.page),
                _ => {}
            }
            self.issued = self.issued.saturating_sub(1);
            self.cursor += 1;
        }
        Ok(())
    }

    /// Undoes every step from `position` on.
    fn rewind(&mut self, position: usize, context: &mut Context) -> Result<()> {
        self.drop_keys(context);
        let Shared { tape, holds, .. } = context.shared;
        let issued = self.ahead.drain(..).take(std::mem::take(&mut self.issued));
        issued.filter(|step| step.is_fetch()).for_each(|step| holds.release(step.page));
        while self.cursor > position {
            let (range, steps) = tape.block(self.thread, self.cursor - 1)?;
            let from = range.start.max(position);
            for step in steps[from - range.start..self.cursor - range.start].iter().rev() {
                if step.is_fetch() { holds.release(step.page) } else { _ = holds.take(step.page) }
            }
            self.cursor = from;
        }
        Ok(())
    }

    /// Credits the fetches up to `position`, which the thread has reached.
    pub fn credit(&self, position: usize, is_key: bool, guard: &mut Guard) {
        let passed = self.ahead.range(..=position - self.cursor).filter(|step| step.is_fetch());
        guard.credit_batches(passed.clone().count() as f64 / f64::from(self.pace.batch_pages));
        // Any other page may have been hit by chance.
        if is_key {
            guard.credit_jumps(passed.map(|step| step.page));
        }
    }

    pub fn drop_keys(&mut self, context: &mut Context) {
        while !self.keys.is_empty() {
            self.drop_first_key(context);
        }
    }

    fn drop_first_key(&mut self, context: &mut Context) {
        let Some(key) = self.keys.pop_front() else { return };
        let step = self.ahead[key - self.cursor];
        context.shared.keys.remove(&step.page);
        if let Some((address, Presence::Parked)) = context.locate(step.page) {
            context.fetch(step, address, false);
        }
    }

    /// Issues steps until enough keys lie ahead.
    pub fn fill(&mut self, context: &mut Context) -> Result<()> {
        if std::mem::take(&mut self.incomplete) {
            self.reissue(context);
        }
        while self.keys.len() < self.pace.keys() && self.cursor + self.issued < self.length {
            if self.issued >= self.max_steps() {
                if !self.keys.is_empty() {
                    break;
                }
                // Nothing here will fault, so there is no telling when the thread has passed.
                self.seek(self.cursor + 1, context)?;
            }
            self.read(self.issued + 1, context.shared)?;
            let step = self.ahead[self.issued];
            if step.is_fetch() {
                self.issue(step, context);
            }
            self.issued += 1;
        }
        self.read(self.issued + 2 * self.pace.window_pages(), context.shared)
    }

    fn issue(&mut self, step: Step, context: &mut Context) {
        // A page that is held for an earlier step would fault too soon to be a key.
        let unshared = context.shared.holds.take(step.page);
        self.fetches_since_key += 1;
        if context.shared.keys.contains_key(&step.page) {
            return;
        }
        let due = self.fetches_since_key >= self.pace.batch_pages as usize;
        let key = due && unshared;
        match context.locate(step.page) {
            Some((_, Presence::Coming)) => return,
            Some((address, _)) => context.fetch(step, address, key),
            None => self.incomplete = true,
        }
        if key {
            self.fetches_since_key = 0;
            self.keys.push_back(self.cursor + self.issued);
            context.shared.keys.insert(step.page, self.thread);
        }
    }

    /// Has the next `fill` fetch again whatever is missing, as after the program discards pages.
    pub fn mark_incomplete(&mut self) {
        self.incomplete = true;
    }

    fn reissue(&mut self, context: &mut Context) {
        for &step in self.ahead.iter().take(self.issued).filter(|step| step.is_fetch()) {
            match context.locate(step.page) {
                Some((address, Presence::Absent)) => {
                    context.fetch(step, address, context.shared.keys.contains_key(&step.page));
                }
                Some(_) => {}
                None => self.incomplete = true,
            }
        }
    }

    /// Reads until `steps` lie ahead, or the track ends.
    fn read(&mut self, steps: usize, shared: &Shared) -> Result<()> {
        while self.ahead.len() < steps.min(self.length - self.cursor) {
            let position = self.cursor + self.ahead.len();
            let (range, block) = shared.tape.block(self.thread, position)?;
            self.ahead.extend(&block[position - range.start..]);
        }
        Ok(())
    }
}
