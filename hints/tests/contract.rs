//! What the macros ask of a runtime, seen by one that only takes notes.
//!
//! Every page of the second gibibyte is missing until a hint has waited for it.

use std::cell::RefCell;
use std::ffi::{CStr, c_char};
use std::pin::pin;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::task::{Context, Waker};

use farmem_hints::abi::{self, DIRECTORY_ENTRIES, Directory, Hint, LEAF_WORDS, Runtime};
use farmem_hints::{hint_fault, hint_fault_async, hinted_chunks, hinted_chunks_mut, prefetch};

const PAGE: usize = 4096;
const FAR: usize = 1 << abi::LEAF_SHIFT;

static DIRECTORY: Directory = [const { AtomicPtr::new(ptr::null_mut()) }; DIRECTORY_ENTRIES];
static LEAF: [AtomicU64; LEAF_WORDS] = [const { AtomicU64::new(0) }; LEAF_WORDS];
static ALL_MISSING: [AtomicU64; LEAF_WORDS] = [const { AtomicU64::new(0) }; LEAF_WORDS];
static RUNTIME: Runtime = Runtime {
    size: size_of::<Runtime>(),
    directory: &DIRECTORY,
    begin,
    poll,
    wait,
    prefetch: note_prefetch,
    statistic,
};

thread_local! {
    static BEGUN: RefCell<Vec<Hint>> = const { RefCell::new(Vec::new()) };
    static PREFETCHED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

extern "C" fn begin(hint: &Hint) -> bool {
    BEGUN.with_borrow_mut(|begun| begun.push(*hint));
    false
}

extern "C" fn poll(hint: &Hint) -> bool {
    word(hint.address).load(Relaxed) != 0
}

extern "C" fn wait(hint: &Hint) {
    if hint.address / FAR == 1 {
        let bits = abi::READ_HIT | if hint.write { abi::WRITE_HIT } else { 0 };
        word(hint.address).store(bits, Relaxed);
    }
}

unsafe extern "C" fn note_prefetch(addresses: *const usize, count: usize) {
    // SAFETY: the caller passes a slice.
    let addresses = unsafe { std::slice::from_raw_parts(addresses, count) };
    PREFETCHED.with_borrow_mut(|seen| seen.extend(addresses));
}

unsafe extern "C" fn statistic(name: *const c_char) -> u64 {
    // SAFETY: the caller passes a string.
    unsafe { CStr::from_ptr(name) }.count_bytes() as u64
}

fn word(address: usize) -> &'static AtomicU64 {
    &LEAF[address / PAGE % LEAF_WORDS]
}

/// Installs the runtime, and returns missing memory that no other test uses.
#[track_caller]
fn far_memory() -> usize {
    DIRECTORY[1].store(LEAF.as_ptr().cast_mut(), Relaxed);
    abi::install(&RUNTIME);
    FAR + std::panic::Location::caller().line() as usize * 1024 * PAGE
}

fn make_missing<T>(memory: &[T]) {
    let range = memory.as_ptr_range();
    for entry in &DIRECTORY[range.start.addr() / FAR..=range.end.addr() / FAR] {
        entry.store(ALL_MISSING.as_ptr().cast_mut(), Relaxed);
    }
}

fn misses() -> Vec<Hint> {
    BEGUN.take()
}

#[test]
fn every_argument_reaches_the_runtime_in_any_order() {
    let address = far_memory();
    let line = line!() + 1;
    hint_fault!(address, seq = true, ev_prio = 3, rdahead = -16, size = 99, mut = true);
    let [hint] = misses()[..] else { panic!("one miss") };
    let arguments = (hint.address, hint.size, hint.rdahead, hint.ev_prio, hint.write);
    assert_eq!(arguments, (address, 99, -16, 3, true));
    // SAFETY: a site is static, and holds a string.
    let (file, site_line) = unsafe { (CStr::from_ptr((*hint.site).file), (*hint.site).line) };
    assert_eq!((file.to_str(), site_line), (Ok(file!()), line));
}

#[test]
fn a_hit_makes_no_call_and_a_write_needs_its_own_bit() {
    let address = far_memory();
    for write in [false, false, true, true, false] {
        hint_fault!(address, mut = write);
    }
    assert_eq!(misses().iter().map(|hint| hint.write).collect::<Vec<_>>(), [false, true]);
    hint_fault!(ptr::null::<u8>());
    assert!(misses().is_empty());
}

#[test]
fn a_region_misses_if_any_page_does() {
    let address = far_memory();
    hint_fault!(address);
    hint_fault!(address + 2 * PAGE);
    misses();
    hint_fault!(address, size = PAGE);
    hint_fault!(address, size = 0);
    assert!(misses().is_empty());
    hint_fault!(address + PAGE - 1, size = 2);
    hint_fault!(address, size = 3 * PAGE);
    hint_fault!(address, size = usize::MAX);
    assert_eq!(misses().len(), 3);
}

#[test]
fn seq_remembers_a_page_for_each_site_and_thread() {
    let address = far_memory();
    let scan = move |offset: usize| {
        word(address + offset).store(0, Relaxed);
        hint_fault!(address + offset, seq = true);
        misses().len()
    };
    assert_eq!([0, 8, PAGE, PAGE + 8, 0].map(scan), [1, 0, 1, 0, 1]);
    assert_eq!(std::thread::spawn(move || scan(0)).join().unwrap(), 1);
    word(address).store(0, Relaxed);
    hint_fault!(address, seq = true);
    assert_eq!(misses().len(), 1);
}

#[test]
fn arguments_are_evaluated_once_and_nothing_is_moved() {
    far_memory();
    let mut bytes = vec![0_u8; 3 * PAGE];
    make_missing(&bytes);
    let (borrowed, mut calls) = (&mut bytes[..], 0);
    let mut count = || (calls += 1, true).1;
    hint_fault!(borrowed, mut = count());
    borrowed[0] = 1;
    assert_eq!((calls, misses()[0].size), (1, 3 * PAGE));
}

#[test]
fn a_future_begins_once_and_is_pending_until_its_page_arrives() {
    fn sendable<T: Send>(value: T) -> T {
        value
    }
    let address = far_memory();
    let mut context = Context::from_waker(Waker::noop());
    let mut task = pin!(sendable(async { hint_fault_async!(address as *const u8).await }));
    assert!((0..3).all(|_| task.as_mut().poll(&mut context).is_pending()));
    word(address).store(abi::READ_HIT, Relaxed);
    assert!(task.poll(&mut context).is_ready());
    assert!(pin!(hint_fault_async!(address)).poll(&mut context).is_ready());
    assert_eq!(misses().len(), 1);
    assert!(pin!(hint_fault_async!(address + PAGE, block = true)).poll(&mut context).is_ready());
}

#[test]
fn prefetch_passes_on_the_missing_addresses() {
    let address = far_memory();
    hint_fault!(address);
    let pages = |range: std::ops::Range<usize>| range.map(|page| address + page * PAGE);
    prefetch(pages(0..200));
    assert_eq!(PREFETCHED.take(), pages(1..200).collect::<Vec<_>>());
    assert_eq!(farmem_hints::statistic(c"four"), Some(4));
}

#[test]
fn chunks_are_hinted_once_each_in_the_direction_of_travel() {
    far_memory();
    let mut numbers = vec![1_u64; 4 * PAGE + 2];
    make_missing(&numbers);
    let seen = || misses().iter().map(|hint| (hint.size, hint.rdahead)).collect::<Vec<_>>();
    let sum: u64 = hinted_chunks(&numbers, 2 * PAGE).rdahead(20).flatten().sum();
    assert_eq!(sum, numbers.len() as u64);
    assert_eq!(seen(), [(16 * PAGE, 20), (16 * PAGE, 16), (16, 0)]);
    hinted_chunks(&numbers[2..], 2 * PAGE).rev().for_each(drop);
    assert_eq!(seen(), [(16 * PAGE, -16), (16 * PAGE, 0)]);
    hinted_chunks_mut(&mut numbers, PAGE).ev_prio(2).nth(3).unwrap().fill(0);
    let [hint] = misses()[..] else { panic!("one miss") };
    assert!(hint.write && hint.ev_prio == 2 && numbers[3 * PAGE] == 0);
}
