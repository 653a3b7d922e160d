//! Waiting for a green thread's result.

use std::sync::{Arc, Mutex};

use crate::local::lock;
use crate::signal::Signal;

pub struct Ending<T>(Mutex<(Option<T>, Option<Arc<Signal>>)>);

impl<T> Ending<T> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new((None, None))))
    }

    pub fn announce(&self, result: T) {
        let (_, joiner) = std::mem::replace(&mut *lock(&self.0), (Some(result), None));
        joiner.inspect(|joiner| joiner.send(true));
    }

    pub fn wait(&self) -> T {
        loop {
            let mut state = lock(&self.0);
            if let Some(result) = state.0.take() {
                return result;
            }
            let signal = state.1.insert(Signal::new()).clone();
            drop(state);
            signal.wait(None);
        }
    }
}
