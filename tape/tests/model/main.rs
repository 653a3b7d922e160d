//! Records, plans and replays model programs.

mod files;
mod machine;
mod planning;
mod replaying;
