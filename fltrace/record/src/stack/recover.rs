//! Finds `rbp` for a frame that needs it, when the kernel has not told it.
//!
//! Such a frame keeps its return address just above where `rbp` points. The prologue says how far
//! up that is, unless the function realigns its stack or calls `alloca`; then it is searched for.
//! Stacks are full of stale return addresses, so a candidate must lead to the outermost frame.

use rustc_hash::FxHashMap;

use super::rule::{Caller, Rule};
use super::walk::{Cursor, Step, Walk};
use super::x86::Call;

const MAX_SEARCH_BYTES: u64 = 1 << 20;
/// A chain of callers this long is no accident.
const CONVINCING_DEPTH: usize = 32;
const MAX_REMEMBERED: usize = 1 << 16;

/// The results of searches, by `rip` and `rsp`: the slot of the return address and what it held.
#[derive(Default)]
pub struct Searches(FxHashMap<(u64, u64), Option<(u64, u64)>>);

impl Searches {
    /// The caller of `frame`.
    pub fn recover(&mut self, walk: &mut Walk, frame: Cursor, rule: &Rule) -> Option<Cursor> {
        let mut search = Search { walk, frame, rule };
        let slot = search.predicted().or_else(|| self.searched(&mut search))?;
        search.caller(slot)
    }

    fn searched(&mut self, search: &mut Search) -> Option<u64> {
        let key = (search.frame.pc, search.frame.sp);
        match self.0.get(&key) {
            Some(None) => return None,
            Some(&Some((slot, held))) if search.walk.word(slot) == Some(held) => return Some(slot),
            _ => {}
        }
        if self.0.len() >= MAX_REMEMBERED {
            self.0.clear();
        }
        // A search passes over a caller in a library that it does not know, however new that is.
        let knows_every_module = search.walk.code.refresh();
        let slot = search.scan();
        if knows_every_module {
            self.0.insert(key, slot.and_then(|slot| Some((slot, search.walk.word(slot)?))));
        }
        slot
    }
}

struct Search<'a, 'walk> {
    walk: &'a mut Walk<'walk>,
    frame: Cursor,
    rule: &'a Rule,
}

impl Search<'_, '_> {
    fn lowest_slot(&self) -> u64 {
        self.frame.sp + self.rule.pushed_bytes.max(16) - 8
    }

    fn calls_this_function(&mut self, return_address: u64) -> bool {
        self.walk.call_before(return_address) == Some(Call::To(self.rule.function))
    }

    fn predicted(&mut self) -> Option<u64> {
        let locals_bytes =
            self.walk.decoder.locals_bytes(&self.walk.code.memory, self.rule.function);
        // What looked like the prologue's `sub rsp` may belong to a later call, or the next function.
        [self.lowest_slot() + locals_bytes, self.lowest_slot()].into_iter().find(|&slot| {
            let Some(held) = self.walk.word(slot).filter(|&held| self.walk.code.in_module(held))
            else {
                return false;
            };
            self.calls_this_function(held)
                || self.is_coroutine_entry(held)
                || (self.walk.call_before(held).is_some() && self.top_of_chain(slot).is_some())
        })
    }

    /// A coroutine's first function returns to the very start of one in the coroutine library.
    fn is_coroutine_entry(&mut self, held: u64) -> bool {
        let places = self.walk.code.place(held).zip(self.walk.place(self.frame));
        places.is_some_and(|(other, own)| {
            other.rule.function == held && other.frame.module() != own.frame.module()
        })
    }

    /// Prefers a direct call of this function to the first call that may have led to it.
    fn scan(&mut self) -> Option<u64> {
        let (mut slot, mut end) = (self.lowest_slot(), self.frame.sp + MAX_SEARCH_BYTES);
        let mut first = None;
        while slot < end {
            let Some(held) = self.walk.word(slot) else { break };
            let direct = self.calls_this_function(held);
            if (direct || (first.is_none() && self.walk.call_before(held).is_some()))
                && let Some(top) = self.top_of_chain(slot)
            {
                if direct {
                    return Some(slot);
                }
                (first, end) = (Some(slot), end.min(top));
            }
            slot += 8;
        }
        first
    }

    fn caller(&mut self, slot: u64) -> Option<Cursor> {
        let bp = match self.rule.caller {
            Caller::AboveBp(offset) => (slot + 8).wrapping_add_signed(-offset),
            _ => slot - 8,
        };
        match self.walk.step(Cursor { bp: Some(bp), ..self.frame }, self.rule) {
            Step::To(caller) => Some(caller),
            _ => None,
        }
    }

    /// The last stack pointer in the chain of callers from `slot`, if that chain is sound.
    fn top_of_chain(&mut self, slot: u64) -> Option<u64> {
        let mut cursor = self.caller(slot)?;
        for _ in 0..CONVINCING_DEPTH {
            let rule = self.walk.place(cursor)?.rule;
            match self.walk.step(cursor, &rule) {
                Step::Outermost => break,
                // The stale frames of an earlier callee lead up to our own return address.
                Step::To(caller)
                    if rule.function != self.rule.function
                        && self.calls_this_function(caller.pc) =>
                {
                    return None;
                }
                Step::To(caller) if self.walk.code.in_module(caller.pc) => cursor = caller,
                Step::To(_) | Step::NeedsBp | Step::Lost => return None,
            }
        }
        Some(cursor.sp)
    }
}
