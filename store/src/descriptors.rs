//! Descriptors that survive whatever the program closes. They are `farmem-sys`'s.

pub use farmem_sys::descriptors::{
    Sheltered, Snapshot, enter_private_table, is_exposed, make_way, next_exposed,
};
pub use farmem_sys::standard_error::write as write_standard_error;
