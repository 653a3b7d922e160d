//! Numbers threads in the order that they are created, which unlike their ids repeats from run to run.

use super::{is_on, session};
use crate::address_space;
use farmem_sys::{shield, thread};
use farmem_tape::Thread;
use std::collections::BTreeMap;
use std::ffi::c_void;

/// What `pthread_create` runs.
pub type ThreadMain = extern "C" fn(*mut c_void) -> *mut c_void;
/// The same, as it really is: `pthread_exit` and cancellation unwind through it.
type UnwindingMain = extern "C-unwind" fn(*mut c_void) -> *mut c_void;

/// All the threads that `pthread_create` did not make.
const OTHER: Thread = Thread(u32::MAX);

#[derive(Default)]
pub struct Numbers {
    by_id: BTreeMap<i32, Thread>,
    created: u32,
    /// Threads that have ended, and whose pages the tape may still hold.
    pub ended: Vec<Thread>,
}

impl Numbers {
    pub fn of(&mut self, id: i32) -> Thread {
        let is_main = || id.cast_unsigned() == std::process::id();
        *self.by_id.entry(id).or_insert_with(|| if is_main() { Thread(0) } else { OTHER })
    }

    fn bury_ended(&mut self) {
        self.by_id.retain(|&id, &mut thread| {
            let alive = thread::is_alive(id);
            self.ended.extend((!alive).then_some(thread));
            alive
        });
    }
}

#[derive(Clone, Copy)]
struct Start {
    thread: Thread,
    prepare: fn(u32),
    main: UnwindingMain,
    argument: *mut c_void,
}

/// Gives what to pass to `pthread_create` in place of `main` and its argument. The new thread
/// first calls `prepare` with its number.
pub fn number_thread(
    prepare: fn(u32),
    main: ThreadMain,
    argument: *mut c_void,
) -> (ThreadMain, *mut c_void) {
    if !is_on() || shield::is_inside() {
        return (main, argument);
    }
    // SAFETY: the two ABIs differ only in whether Rust lets a call unwind.
    let main = unsafe { std::mem::transmute::<ThreadMain, UnwindingMain>(main) };
    let start = address_space::exclusively(move || {
        let session = &mut *session();
        session.threads.bury_ended();
        if session.player.is_none() {
            session.threads.ended.clear();
        }
        session.threads.created = session.threads.created.wrapping_add(1);
        Box::into_raw(Box::new(Start {
            thread: Thread(session.threads.created),
            prepare,
            main,
            argument,
        }))
    });
    // SAFETY: as above, and only libc calls it.
    (unsafe { std::mem::transmute::<UnwindingMain, ThreadMain>(run) }, start.cast())
}

extern "C-unwind" fn run(start: *mut c_void) -> *mut c_void {
    let start = address_space::exclusively(move || {
        // SAFETY: `number_thread` boxed it for this thread alone.
        let start = *unsafe { Box::from_raw(start.cast::<Start>()) };
        session().threads.by_id.insert(thread::current_id(), start.thread);
        start
    });
    (start.prepare)(start.thread.0);
    (start.main)(start.argument)
}
