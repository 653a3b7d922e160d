//! Splits a RESP request into its arguments.

pub use farmem_store::resp::Problem;
pub use farmem_store::resp::request::parse;
