//! The registry of the pager's threads.

pub use farmem_sys::registry::{
    exit_if_alone, exit_thread as leave, is_forbidden, must_stop as is_dismissed,
};
