//! Executes ahead of a blocked thread, to find the far pages that it is about to touch.
//!
//! The [`Interpreter`] starts from a copy of the thread's registers and sees memory only through
//! [`Memory`], which has no way to write. A load from a far page gives an *unknown* value. What is
//! computed from an unknown is unknown, an unknown address is skipped, and an unknown branch is
//! guessed. So a mistake costs time and a needless fetch, and never changes the program.
//!
//! [`accounts`] decides where that is worth the time.
//!
//! This crate is a part of farmem's runtime, and its items may change with any release.

#![forbid(unsafe_code)]
#![allow(
    clippy::cast_possible_truncation,
    clippy::cast_possible_wrap,
    clippy::cast_sign_loss,
    reason = "a CPU's arithmetic truncates and wraps by definition"
)]

pub mod accounts;
mod branches;
#[doc(hidden)]
pub mod fuzzing;
mod memory;
mod shadow;
mod value;
mod x86;

pub use memory::{Code, LINE_BYTES, Memory, Read};
pub use x86::{End, Interpreter, Outcome, Registers};
