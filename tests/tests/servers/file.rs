//! `file://`.

use crate::{assert_says, connect, finish, options, refusal, start, survivor};
use farmem_store::conformance::{self, Child};
use farmem_store::{SLAB_BYTES, SlabId};
use farmem_tests::TempDir;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// On the disk of the build, since `/tmp` may be in memory.
pub fn directory() -> (TempDir, String) {
    let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let url = format!("file://{}", directory.path().display());
    (directory, url)
}

/// A way to the nameless file that this process has in `directory`.
pub fn own_file(directory: impl AsRef<Path>) -> PathBuf {
    let mut descriptors = std::fs::read_dir("/proc/self/fd").unwrap().map(|it| it.unwrap().path());
    let inside = directory.as_ref().canonicalize().unwrap();
    descriptors.find(|it| it.read_link().is_ok_and(|to| to.starts_with(&inside))).unwrap()
}

#[test]
fn a_directory_conforms() {
    let (_directory, url) = directory();
    conformance::run(&options([url], 1));
}

#[test]
fn a_program_pages_to_a_file_that_has_no_name() {
    let (directory, url) = directory();
    let program = start(&survivor(1, &[url], 1));
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 0);
    assert_eq!(finish(program).stderr, "");
}

#[test]
fn pages_are_encrypted_and_space_comes_back_when_its_last_holder_ends() {
    let (directory, url) = directory();
    let (store, mut client) = connect(&options([url], 1));
    let file = own_file(&directory);
    let slabs_on_disk = || file.metadata().unwrap().blocks() * 512 / SLAB_BYTES as u64;
    client.add_slab(0, 0).unwrap();
    // In the clear, the first page would be the words 1, 2, 3 and so on.
    assert_ne!(std::fs::read(&file).unwrap()[..8], 1_u64.to_le_bytes());

    let child = Child::fork(store.prepare_fork().unwrap(), |_, child| child.expect_slab(0, 0));
    client.add_slab(1, 1).unwrap();
    (0..2).for_each(|slab| client.0.release(SlabId(slab)));
    assert_eq!(slabs_on_disk(), 1);
    child.run(&mut client).unwrap();
    client.until("the space is free", || slabs_on_disk() == 0).unwrap();
}

#[test]
fn a_missing_directory_is_explained() {
    let (_directory, url) = directory();
    assert_says(
        &refusal(&options([format!("{url}/absent")], 1)),
        &["absent", "No such file", "fix"],
    );
}
