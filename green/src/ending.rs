//! Waiting for a green thread's result.
//!
//! `may`'s own join resumes on the worker of the thread that ended. The compiler keeps the address
//! of `errno` and of other thread-locals across a call, so ours resumes where it began.

use crate::workers::Sleeper;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

#[derive(Default)]
struct State {
    result: Option<usize>,
    green_joiner: Option<Sleeper>,
}

#[derive(Default)]
pub struct Ending {
    state: Mutex<State>,
    ended: Condvar,
}

impl Ending {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn announce(&self, result: usize) {
        let mut state = self.state();
        state.result = Some(result);
        let joiner = state.green_joiner.take();
        drop(state);
        match joiner {
            Some(joiner) => joiner.wake(),
            None => self.ended.notify_one(),
        }
    }

    pub fn wait(&self) -> usize {
        let mut state = self.state();
        loop {
            if let Some(result) = state.result {
                return result;
            }
            state.green_joiner = Sleeper::current();
            state = if state.green_joiner.is_some() {
                drop(state);
                may::coroutine::park();
                self.state()
            } else {
                self.ended.wait(state).unwrap_or_else(PoisonError::into_inner)
            };
        }
    }
}
