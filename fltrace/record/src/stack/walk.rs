//! Steps from a frame to its caller.

use super::code::{Code, Place};
use super::memory::StackView;
use super::rule::{Caller, Rule, SavedBp};
use super::x86::{Call, Decoder};

/// Offsets in the `ucontext_t` that the kernel pushes for a signal handler.
const CONTEXT_BP: u64 = 120;
const CONTEXT_SP: u64 = 160;
const CONTEXT_PC: u64 = 168;

/// The registers of one frame.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    pub pc: u64,
    pub sp: u64,
    pub bp: Option<u64>,
    /// Whether `pc` is a return address, and so belongs to the instruction before it.
    pub returning: bool,
}

pub enum Step {
    To(Cursor),
    Outermost,
    /// The frame is described by `rbp`, which is not known.
    NeedsBp,
    Lost,
}

/// One blocked thread's stack, and the code that explains it.
pub struct Walk<'a> {
    pub code: &'a mut Code,
    pub decoder: &'a mut Decoder,
    pub stack: StackView<'a>,
}

impl Walk<'_> {
    pub fn word(&mut self, address: u64) -> Option<u64> {
        self.stack.word(&self.code.memory, address)
    }

    pub fn place(&mut self, cursor: Cursor) -> Option<Place> {
        self.code.place(cursor.pc.wrapping_sub(cursor.returning.into()))
    }

    /// The call instruction that ends at `address`, if a module has one there.
    pub fn call_before(&mut self, address: u64) -> Option<Call> {
        self.code
            .in_module(address)
            .then(|| self.decoder.call_before(&self.code.memory, address))?
    }

    pub fn step(&mut self, cursor: Cursor, rule: &Rule) -> Step {
        if self.begins_coroutine(cursor, rule) {
            return Step::Outermost;
        }
        let caller = match (rule.caller, cursor.bp) {
            (Caller::None, _) => return Step::Outermost,
            (Caller::AboveBp(_) | Caller::StoredAtBp(_), None) => return Step::NeedsBp,
            (Caller::AboveSp(offset), _) => {
                self.caller_at(cursor.sp.wrapping_add_signed(offset), cursor, rule)
            }
            (Caller::AboveBp(offset), Some(bp)) => {
                self.caller_at(bp.wrapping_add_signed(offset), cursor, rule)
            }
            (Caller::StoredAtBp(offset), Some(bp)) => self
                .word(bp.wrapping_add_signed(offset))
                .and_then(|sp| self.caller_at(sp, cursor, rule)),
            (Caller::Interrupted, _) => self.interrupted(cursor.sp),
            (Caller::Unknown, _) => self.caller_without_tables(cursor),
        };
        match caller {
            Some(Cursor { pc: 0, .. }) => Step::Outermost,
            Some(caller) => Step::To(caller),
            None => Step::Lost,
        }
    }

    /// `makecontext` and its kin plant a return address that no call left.
    fn begins_coroutine(&mut self, cursor: Cursor, rule: &Rule) -> bool {
        cursor.returning
            && rule.caller != Caller::Interrupted
            && self.code.in_module(cursor.pc)
            && self.call_before(cursor.pc).is_none()
    }

    fn caller_at(&mut self, sp: u64, callee: Cursor, rule: &Rule) -> Option<Cursor> {
        if sp <= callee.sp {
            return None;
        }
        let bp = match rule.bp {
            SavedBp::Unchanged => callee.bp,
            SavedBp::AtCallerSp(offset) => self.word(sp.wrapping_add_signed(offset)),
            SavedBp::AtBp(offset) => {
                callee.bp.and_then(|bp| self.word(bp.wrapping_add_signed(offset)))
            }
            SavedBp::Lost => None,
        };
        Some(Cursor { pc: self.word(sp - 8)?, sp, bp, returning: true })
    }

    fn interrupted(&mut self, context: u64) -> Option<Cursor> {
        let mut saved = |offset| self.word(context.wrapping_add(offset));
        Some(Cursor {
            bp: saved(CONTEXT_BP),
            sp: saved(CONTEXT_SP)?,
            pc: saved(CONTEXT_PC)?,
            returning: false,
        })
    }

    /// Generated code and assembly: a function that has pushed nothing, or a chain of frame pointers.
    fn caller_without_tables(&mut self, callee: Cursor) -> Option<Cursor> {
        let top = self.word(callee.sp)?;
        if !callee.returning && self.call_before(top).is_some() {
            return Some(Cursor { pc: top, sp: callee.sp + 8, bp: callee.bp, returning: true });
        }
        let bp = callee.bp.filter(|bp| bp.wrapping_sub(callee.sp) < 1 << 20 && bp % 8 == 0)?;
        self.caller_at(bp + 16, callee, &Rule { bp: SavedBp::AtBp(0), ..Rule::UNKNOWN })
    }
}
