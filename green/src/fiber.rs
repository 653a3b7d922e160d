//! A stack, and the switch to it and back.

use std::cell::Cell;
use std::sync::Mutex;
use std::{mem, ptr};

use crate::local::lock;
use crate::stacks::{Claim, POOLED_STACKS, STACK_BYTES};
use generator::{Generator, Gn, Scope};

type Stack = Generator<'static, (), ()>;
type Switch<'scope> = Scope<'scope, 'static, (), ()>;

static POOL: Mutex<Vec<Stack>> = Mutex::new(Vec::new());

thread_local! {
    /// The way out of the fiber that this thread runs.
    static SWITCH: Cell<*mut ()> = const { Cell::new(ptr::null_mut()) };
}

/// A function that can be suspended. Once it has started, it stays on its OS thread.
pub struct Fiber {
    stack: Stack,
    _claim: Claim,
}

impl Fiber {
    /// `None` if there is no room for another stack.
    pub fn new(body: impl FnOnce() + Send + 'static) -> Option<Self> {
        let claim = Claim::new()?;
        let run = move |mut switch: Switch<'_>| {
            SWITCH.set((&raw mut switch).cast());
            body();
        };
        let pooled = lock(&POOL).pop();
        let stack = match pooled {
            Some(mut stack) => {
                stack.scoped_init(run);
                stack
            }
            None => Gn::new_scoped_opt(STACK_BYTES / size_of::<usize>(), run),
        };
        Some(Self { stack, _claim: claim })
    }

    /// Runs it until it suspends itself, and gives it back unless it has ended.
    pub fn resume(mut self) -> Option<Self> {
        self.stack.resume();
        if !self.stack.is_done() {
            return Some(self);
        }
        let mut pool = lock(&POOL);
        if pool.len() < POOLED_STACKS {
            pool.push(self.stack);
        }
        None
    }
}

/// Returns to the caller of [`Fiber::resume`].
///
/// # Safety
/// The caller runs in a fiber.
pub unsafe fn suspend() {
    let switch = SWITCH.get();
    // SAFETY: it lies in the running fiber's first frame, and nothing else uses it.
    unsafe { (*switch.cast::<Switch<'_>>()).yield_with(()) };
    SWITCH.set(switch);
}

/// The first generator installs crash handlers that print to standard output and unwind through C
/// frames. This runs one, and puts the program's handlers back.
pub fn prepare() {
    let actions = [libc::SIGSEGV, libc::SIGBUS].map(|signal| {
        // SAFETY: zeros are a valid action, and a null new action only reads the current one.
        unsafe {
            let mut action = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            (signal, action)
        }
    });
    Fiber::new(|| ()).map(Fiber::resume);
    for (signal, action) in actions {
        // SAFETY: it is the action that the program had.
        unsafe { libc::sigaction(signal, &action, ptr::null_mut()) };
    }
}
