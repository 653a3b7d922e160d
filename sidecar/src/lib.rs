//! Far memory for servers, prefetched from requests that have not run yet (PD3).
//!
//! The application keeps a cache of items and stores the rest in far [`Region`]s. It mirrors the
//! bytes that clients send to a sidecar process, which parses them, works out which keys will
//! miss, and fetches those items into the Loading Zone.
//!
//! ```
//! use farmem_sidecar::{FarMemory, Options, Sidecar, parser::Resp};
//! use std::time::Duration;
//!
//! let far = FarMemory::with_sidecar(&Options::default(), Sidecar::new(Resp::default))?;
//! let region = far.allocate(1 << 20)?;
//! far.write_item(b"greeting", region.at(0), b"hello")?;
//!
//! let mark = far.mirror(1, b"GET greeting\r\n");
//! far.wait_prefetched(mark, Duration::from_secs(10));
//!
//! let mut value = [0; 5];
//! assert_eq!(far.consumer().check_and_return(b"greeting", &mut value), Some(5));
//! assert_eq!(&value, b"hello");
//! # Ok::<(), farmem_sidecar::Error>(())
//! ```

mod engine;
mod error;
mod ffi;
mod host;
mod limits;
mod link;
mod mapping;
pub mod parser;
mod prefetcher;
mod process;
mod settings;
#[doc(hidden)]
pub mod view;
#[doc(hidden)]
pub mod zone;

pub use farmem_store::{Error, ErrorKind, Options, Result};
pub use host::{Address, Consumer, FarMemory, Mark, Region, Request, Statistics};
pub use limits::MAX_KEY_BYTES;
pub use settings::Sidecar;
