//! Each request, on the running kernel.

use farmem_uffd::sys::{self, Errno};
use farmem_uffd::{Extent, Fault, FaultKind, Features, PAGE_BYTES, Short, Uffd, Wake};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::thread;

fn open() -> OwnedFd {
    farmem_uffd::open(None).unwrap_or_else(|error| panic!("{error}"))
}

fn pages(count: usize) -> Extent {
    Extent::pages(sys::map_anonymous(count * PAGE_BYTES).unwrap(), count)
}

fn nth(extent: Extent, index: usize) -> Extent {
    Extent::pages(extent.start + index * PAGE_BYTES, 1)
}

fn load(address: usize) -> u8 {
    // SAFETY: tests pass addresses in mappings of their own.
    unsafe { (address as *const u8).read_volatile() }
}

fn store(address: usize, value: u8) {
    // SAFETY: as in `load`.
    unsafe { (address as *mut u8).write_volatile(value) }
}

fn next_fault(fd: &OwnedFd) -> Fault {
    let mut watch = libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: one valid entry.
    assert_eq!(unsafe { libc::poll(&raw mut watch, 1, 20_000) }, 1, "no fault in 20 s");
    Uffd::new(fd.as_fd()).read_faults(&mut [Fault::default()]).unwrap()[0]
}

#[test]
fn a_missing_page_traps_and_then_a_write_to_its_protected_copy() {
    let fd = open();
    let uffd = Uffd::new(fd.as_fd());
    let (target, source) = (pages(1), pages(1));
    uffd.register(target).unwrap();
    store(source.start + 9, 7);
    let program = thread::spawn(move || {
        store(target.start + 9, std::hint::black_box(load(target.start + 9)) + 1)
    });

    let fault = next_fault(&fd);
    assert_eq!((fault.kind(), fault.address), (FaultKind::Read, target.start + 9));
    // SAFETY: the pages are this test's.
    unsafe { uffd.copy(target, source.start, true, Wake::Later) }.unwrap();
    uffd.wake(target).unwrap();
    assert_eq!(next_fault(&fd).kind(), FaultKind::Protected);
    uffd.unprotect(target, Wake::Now).unwrap();
    program.join().unwrap();
    assert_eq!(load(target.start + 9), 8);
}

#[test]
fn a_copy_says_where_it_met_a_present_page() {
    let fd = open();
    let uffd = Uffd::new(fd.as_fd());
    let (target, source) = (pages(4), pages(4));
    uffd.register(target).unwrap();
    // SAFETY: the pages are this test's.
    let result = unsafe {
        uffd.zero(nth(target, 2), Wake::Now).unwrap();
        uffd.copy(target, source.start, false, Wake::Now)
    };
    assert_eq!(result, Err(Short { done_pages: 2, errno: Errno(libc::EEXIST) }));
}

#[test]
fn the_probe_agrees_with_what_a_move_does() {
    let fd = open();
    let uffd = Uffd::new(fd.as_fd());
    let (target, source) = (pages(1), pages(1));
    uffd.register_as_destination(target).unwrap();
    store(source.start, 5);
    // SAFETY: the pages are this test's.
    let moved = unsafe { uffd.move_pages(target, source.start, Wake::Now) }.is_ok();
    assert_eq!(moved, Features::probe(uffd).move_pages);
    assert_eq!((load(target.start), load(source.start)), if moved { (5, 0) } else { (0, 5) });
}

#[test]
fn unmap_drops_just_the_listed_pages_on_either_path() {
    let pidfd = farmem_uffd::open_own_pidfd().unwrap();
    let vectored = Features::probe(Uffd::new(open().as_fd())).process_madvise;
    for pidfd in [Some(pidfd.as_fd()), None] {
        let memory = pages(3000);
        (0..3000).for_each(|index| store(nth(memory, index).start, 1));
        let even: Vec<_> = (0..3000).step_by(2).map(|index| nth(memory, index)).collect();
        // SAFETY: the pages are this test's.
        let outcome = unsafe { farmem_uffd::unmap(pidfd, &even) };
        assert_eq!(outcome.done_extents, 1500);
        assert_eq!(outcome.calls == 2, vectored && pidfd.is_some());
        assert!((0..3000).all(|index| usize::from(load(nth(memory, index).start)) == index % 2));
    }
}

/// Ageing a page while it is being moved makes the kernel start on it again.
#[test]
fn a_move_counts_every_page_though_the_kernel_had_to_retry() {
    const PAGES: usize = 64;
    let fd = open();
    let uffd = Uffd::new(fd.as_fd());
    if !Features::probe(uffd).move_pages {
        return eprintln!("SKIPPED: UFFDIO_MOVE needs Linux 6.8");
    }
    let both = pages(2 * PAGES);
    let half = |round: usize| Extent::pages(nth(both, round % 2 * PAGES).start, PAGES);
    uffd.register_as_destination(both).unwrap();
    (1..).zip(0..PAGES).for_each(|(mark, index)| store(nth(half(0), index).start, mark));
    thread::scope(|scope| {
        let mover = scope.spawn(|| {
            for round in 0..20_000 {
                let (from, to) = (half(round), half(round + 1));
                // SAFETY: the pages are this test's.
                assert_eq!(unsafe { uffd.move_pages(to, from.start, Wake::Now) }, Ok(()));
                assert!((1..).zip(0..PAGES).all(|(mark, at)| load(nth(to, at).start) == mark));
            }
        });
        while !mover.is_finished() {
            // SAFETY: this changes no contents.
            unsafe { sys::madvise(both, libc::MADV_COLD) }.unwrap();
        }
    });
}

#[test]
fn a_move_stops_at_a_page_that_is_present_on_both_sides() {
    let fd = open();
    let uffd = Uffd::new(fd.as_fd());
    if !Features::probe(uffd).move_pages {
        return eprintln!("SKIPPED: UFFDIO_MOVE needs Linux 6.8");
    }
    let (target, source) = (pages(3), pages(3));
    uffd.register_as_destination(target).unwrap();
    (0..3).for_each(|index| store(nth(source, index).start, 5));
    store(nth(target, 1).start, 6);
    // SAFETY: the pages are this test's.
    let result = unsafe { uffd.move_pages(target, source.start, Wake::Now) };
    assert_eq!(result, Err(Short { done_pages: 1, errno: Errno(libc::EEXIST) }));
    assert_eq!([load(nth(target, 1).start), load(nth(source, 1).start)], [6, 5]);
}
