//! Where the sources and the built binaries are.

use std::env;
use std::path::{Path, PathBuf};

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("tests/ is in the checkout")
}

/// The directory of the release binaries: `FARMEM_BIN`, or else Cargo's.
pub fn bin_dir() -> PathBuf {
    match env::var_os("FARMEM_BIN") {
        Some(directory) => repository().join(directory),
        None => target_dir().join("release"),
    }
}

/// A release binary, such as `farmem` or `memserver`.
pub fn binary(name: &str) -> PathBuf {
    let path = bin_dir().join(name);
    assert!(path.is_file(), "{} is missing\n  fix: cargo build --release", path.display());
    path
}

/// `libfarmem.so`.
pub fn library() -> PathBuf {
    binary("libfarmem.so")
}

pub(crate) fn target_dir() -> PathBuf {
    repository().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}
