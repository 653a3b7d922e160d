//! What the runtime knows of the process that it is a guest in, and the threads that it adds.

pub mod membership;
pub mod owner;
pub mod placement;
pub mod private_table;
pub mod readiness;
pub mod setup;
pub mod threads;
mod tiers;
