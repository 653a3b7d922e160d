//! The call stack of an allocation, from the copy of the stack that was taken then.

use std::sync::Arc;

use super::Unwinder;
use super::memory::{FarPages, StackView};
use super::walk::{Cursor, Step, Walk};
use crate::allocations::Snapshot;

impl Unwinder {
    /// The return addresses in `snapshot`, innermost first.
    pub fn callers(
        &mut self,
        snapshot: &Snapshot,
        now_ns: u64,
        far: &mut dyn FarPages,
    ) -> Arc<[u64]> {
        self.code.begin_fault(now_ns);
        let stack = StackView::of_copy(far, snapshot.sp, &snapshot.words);
        let mut walk = Walk { code: &mut self.code, decoder: &mut self.decoder, stack };
        let first =
            Cursor { pc: snapshot.pc, sp: snapshot.sp, bp: Some(snapshot.bp), returning: false };
        let caller = |&cursor: &Cursor| {
            let rule = walk.place(cursor)?.rule;
            let Step::To(caller) = walk.step(cursor, &rule) else { return None };
            Some(caller)
        };
        let cursors = std::iter::successors(Some(first), caller).take(snapshot.words.len());
        cursors.skip(1).map(|cursor| cursor.pc).collect()
    }
}
