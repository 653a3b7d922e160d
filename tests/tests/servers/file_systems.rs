//! The disk tier on file systems that differ, each mounted where only its test can see it.

use crate::file::{directory, own_file};
use crate::tiers::{open, tiered};
use farmem_store::conformance::{self, Churn};
use farmem_store::{Disk, ErrorKind, Options, Prepared, SlabId};
use farmem_tests::{Run, TempDir, binary};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

struct Mount {
    path: PathBuf,
    scratch: TempDir,
}

impl Mount {
    /// Runs `script` in a new directory. It mounts something on `mnt`, for this thread and its children.
    fn new(script: &str) -> Self {
        // SAFETY: the call takes a number only.
        let unshared = unsafe { libc::unshare(libc::CLONE_NEWNS) } == 0;
        assert!(unshared, "mounting needs root: {}", std::io::Error::last_os_error());
        let scratch = directory().0;
        let script = format!("set -e; mount --make-rprivate /; mkdir mnt; {script}");
        Run::shell(&script).dir(&scratch).output().assert_success();
        Self { path: scratch.path().join("mnt"), scratch }
    }

    fn tiers(&self) -> Prepared {
        tiered(&Options::default(), 1 << 20, Some(&self.path))
    }

    fn disk(&self) -> Disk {
        Disk::inspect(&self.path).unwrap()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Run::shell("umount --lazy mnt").dir(&self.scratch).output();
    }
}

#[test]
fn btrfs_is_overwritten_in_place_and_a_full_one_loses_nothing() {
    let mount =
        Mount::new("truncate -s 200M image; mkfs.btrfs -q -M image; mount -o loop image mnt");
    let (store, mut client) = open(&mount.tiers());
    let mut churn = Churn::new(&mut client, 0, 2, 1).unwrap();
    churn.run(&*store, &mut client, 200).unwrap();
    Run::shell("cat /dev/urandom > mnt/filler; sync -f mnt").dir(&mount.scratch).output();
    churn.run(&*store, &mut client, 600).unwrap();
    churn.verify(&mut client).unwrap();
    let refusal = (2..64).find_map(|slab| client.add_slab(slab, 1).err()).unwrap();
    assert_eq!(refusal.kind, ErrorKind::Full, "{refusal}");
    churn.verify(&mut client).unwrap();

    const FS_NOCOW_FL: libc::c_int = 0x0080_0000;
    let (file, mut flags) = (std::fs::File::open(own_file(&mount.path)).unwrap(), 0);
    // SAFETY: the call takes a pointer to an `int`.
    unsafe {
        libc::ioctl(std::os::fd::AsRawFd::as_raw_fd(&file), libc::FS_IOC_GETFLAGS, &raw mut flags)
    };
    assert_ne!(flags & FS_NOCOW_FL, 0);
}

#[test]
fn sectors_larger_than_a_page_conform() {
    let mount = Mount::new(
        "truncate -s 400M image; device=$(losetup --find --show --sector-size 16384 image)
         trap 'losetup --detach $device' EXIT
         mkfs.xfs -q -s size=16384 -b size=16384 $device; mount $device mnt",
    );
    assert!(!mount.disk().is_direct);
    conformance::run_prepared(&mount.tiers());
}

#[test]
fn the_name_that_fuse_gives_the_file_is_private() {
    let mount = Mount::new("mkdir under; bindfs under mnt");
    assert!(mount.disk().is_remote);
    let (store, mut client) = open(&mount.tiers());
    let mut churn = Churn::new(&mut client, 0, 1, 1).unwrap();
    churn.run(&*store, &mut client, 100).unwrap();
    let mut other = conformance::Client(store.open_lane(farmem_store::LaneKind::Demand).unwrap());
    churn.verify(&mut other).unwrap();
    let names = std::fs::read_dir(mount.scratch.path().join("under")).unwrap().flatten();
    let modes: Vec<_> =
        names.filter_map(|it| Some(it.metadata().ok()?.permissions().mode())).collect();
    assert!(!modes.is_empty() && modes.iter().all(|mode| mode & 0o077 == 0), "{modes:?}");
}

const OVERLAY: &str = "mkdir lower top/upper top/work
    mount -t overlay -o lowerdir=lower,upperdir=top/upper,workdir=top/work overlay mnt";

#[test]
fn an_overlay_conforms() {
    let mount = Mount::new(&format!("mkdir top; {OVERLAY}"));
    assert!(mount.disk().is_direct && !mount.disk().is_in_memory);
    conformance::run_prepared(&mount.tiers());
}

#[test]
fn the_default_directory_is_never_in_ram() {
    let overlay = format!("mkdir top; mount -t tmpfs tmpfs top; {OVERLAY}; umount --lazy top");
    for script in ["mount -t tmpfs tmpfs mnt", &overlay] {
        let mount = Mount::new(script);
        assert!(mount.disk().is_in_memory, "{script}");
        let doctor = Run::new(binary("farmem")).arg("doctor").env("TMPDIR", &mount.path).output();
        let text = doctor.text();
        let line = text.lines().find(|line| line.contains(" spill ")).unwrap();
        assert!(line.contains("/var/tmp has") && line.contains("MB/s"), "{line}");
    }
}

#[test]
fn the_disk_tier_leaves_a_disk_some_room() {
    let mount = Mount::new("truncate -s 100M image; mkfs.ext4 -q image; mount -o loop image mnt");
    let (store, mut client) = open(&mount.tiers());
    let mut churns = Vec::new();
    while let Ok(mut churn) = Churn::new(&mut client, churns.len().try_into().unwrap(), 1, 1) {
        churn.run(&*store, &mut client, 150).unwrap();
        churns.push(churn);
    }
    let free = Run::new("df").args(["--output=avail", "-BM"]).arg(&mount.path).output().text();
    let free_mib: u32 = free.lines().last().unwrap().trim_matches([' ', 'M']).parse().unwrap();
    assert!((64..72).contains(&free_mib), "{free}");
    churns.iter_mut().for_each(|churn| churn.verify(&mut client).unwrap());
    (0..churns.len()).for_each(|slab| client.0.release(SlabId(slab.try_into().unwrap())));
    client.until("the disk is free again", || store.usage().disk.held_bytes == 0).unwrap();
}

#[test]
fn more_lanes_can_be_opened_without_proc() {
    let mount = Mount::new("mkdir under; mount --bind under mnt");
    let (store, mut client) = open(&mount.tiers());
    (0..4).for_each(|slab| client.add_slab(slab, 1).unwrap());
    // SAFETY: the path is a string, and the mount is this thread's alone.
    assert_eq!(unsafe { libc::umount2(c"/proc".as_ptr(), libc::MNT_DETACH) }, 0);
    let mut other = conformance::Client(store.open_lane(farmem_store::LaneKind::Demand).unwrap());
    other.expect_slab(0, 1).unwrap();
    assert!(store.usage().disk.read_bytes > 0);
    Run::new("mount").args(["-t", "proc", "proc", "/proc"]).output().assert_success();
}

#[test]
fn a_disk_with_no_room_for_a_file_gets_advice_that_fits() {
    let mount = Mount::new("mount -t tmpfs -o nr_inodes=1 none mnt");
    let url = format!("file://{}", mount.path.display());
    crate::assert_says(
        &crate::refusal(&crate::options([url], 1)),
        &["No space", "remove some files"],
    );
}
