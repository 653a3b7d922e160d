//! Compiles only while the crates offer all that they have released. Nothing here runs.
//!
//! If a line of `public-items.inc` fails, a released program would too: restore the item.

#![allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks)]

mod macros;

include!("public-items.inc");
