//! Runs what `docs/deployment.md` describes, from the files in `deploy/`.

mod container;
mod demo;
mod manifests;
mod systemd;

use farmem_tests::{Run, repository};
use std::path::PathBuf;

/// A file of a Debian package that is not installed.
fn packaged_file(package: &str, path: &str) -> PathBuf {
    let outcome = Run::new(repository().join("scripts/unpack-package")).arg(package).output();
    PathBuf::from(outcome.assert_success().text().trim_end()).join(path)
}
