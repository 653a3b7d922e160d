//! Making room in the job for a forked child, before it exists.

use super::{JOB, member, set_member, threads};
use crate::address_space::{self, Space};
use farmem_job::Member;
use std::cell::Cell;
use std::mem::ManuallyDrop;

// `ManuallyDrop` spares each thread the registration of a destructor.
thread_local!(static CHILD: Cell<Option<ManuallyDrop<Member>>> = const { Cell::new(None) });

fn take_child() -> Option<Member> {
    CHILD.take().map(ManuallyDrop::into_inner)
}

/// Takes the child's slot and credit. It may wait for pagers to evict, this process's included.
pub fn prepare(mapped_bytes: fn(&Space) -> u64, start_pager: fn(&mut Space, u64)) {
    if farmem_sys::seccomp::stays_local() {
        return;
    }
    let Some(parent) = member() else { return JOB.get().map_or((), farmem_job::Job::admit) };
    let mut space = address_space::write();
    let Some(child) = parent.reserve_child() else { return };
    let mapped_bytes = mapped_bytes(&space);
    if space.pager().is_none() && !child.claim(mapped_bytes) {
        start_pager(&mut space, mapped_bytes);
    }
    let is_paging = space.pager().is_some();
    drop(space);
    if is_paging {
        child.make_room_for_pager();
    }
    CHILD.set(Some(ManuallyDrop::new(child)));
}

/// Lets the child have its slot. Without a pager it inherits `unpaged_bytes` of mappings.
pub fn seal(unpaged_bytes: Option<u64>) {
    let child = take_child();
    if let Some(child) = &child {
        child.pass_to_child();
        unpaged_bytes.inspect(|&bytes| child.overdraw(bytes));
    }
    CHILD.set(child.map(ManuallyDrop::new));
}

/// Leaves the slot to the child. If the fork failed, that frees it.
pub fn parent() {
    drop(take_child());
}

/// Takes the slot that the parent left.
pub fn child(is_paging: bool) {
    threads::forget_threads();
    set_member(take_child().inspect(Member::become_caller));
    if !is_paging {
        super::resume();
    }
}
