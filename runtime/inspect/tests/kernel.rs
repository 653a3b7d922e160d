//! Inspects real threads that are blocked on a real userfaultfd.

use farmem_inspect::counter::Counter;
use farmem_inspect::reader::{Reader, changing_mappings};
use farmem_inspect::rseq::{Layout, Rseq};
use farmem_runahead::{Read, Registers};
use farmem_sys::{Extent, PAGE_BYTES, memory};
use farmem_uffd::{Fault, Uffd, Wake};
use std::arch::asm;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const MARK: u64 = 0x1234_5678_9abc_def0;

fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        assert!(began.elapsed() < Duration::from_secs(20), "gave up on {what}");
        std::thread::yield_now();
    }
}

fn current(reader: &mut Reader) -> &mut Reader {
    eventually("listing the mappings", || reader.refresh());
    reader
}

/// A page that is missing until the test supplies it.
struct Missing {
    uffd: OwnedFd,
    page: Extent,
}

/// What a thread holds after its fault: `r12`, `xmm3`, the carry flag and its thread pointer.
type After = [u64; 4];

impl Missing {
    fn new() -> Self {
        let uffd = farmem_uffd::open(None).expect("a userfaultfd");
        let page = Extent { start: memory::map_anonymous(PAGE_BYTES).unwrap(), bytes: PAGE_BYTES };
        Uffd::new(uffd.as_fd()).register(page).unwrap();
        Self { uffd, page }
    }

    /// Has a new thread fault on the page, after `prepare` has been told its id.
    fn block<T>(&self, prepare: impl FnOnce(u32) -> T) -> (u32, T, JoinHandle<After>) {
        let (address, (tell, hear), (go, wait)) =
            (self.page.start, mpsc::channel(), mpsc::channel());
        let thread = std::thread::spawn(move || {
            tell.send(farmem_sys::thread::current_id().cast_unsigned()).unwrap();
            wait.recv().unwrap_or(());
            let (mut general, mut vector, carry): (_, _, u8);
            (general, vector) = (MARK, !MARK);
            // SAFETY: the page is mapped.
            unsafe {
                asm!("stc", "mov al, [rdi]", "setc al",
                    in("rdi") address, out("al") carry, inout("r12") general, inout("xmm3") vector);
            }
            [general, vector, carry.into(), farmem_sys::arch::rseq::thread_pointer() as u64]
        });
        let id = hear.recv().unwrap();
        let prepared = prepare(id);
        go.send(()).unwrap();
        let uffd = Uffd::new(self.uffd.as_fd());
        eventually("the fault", || {
            uffd.read_faults(&mut [Fault::default()]).unwrap().first().copied()
        });
        (id, prepared, thread)
    }

    fn supply(&self) {
        // SAFETY: the page is meant to hold zeros.
        assert!(unsafe { Uffd::new(self.uffd.as_fd()).zero(self.page, Wake::Now) }.is_ok());
    }

    fn assert_faulted_with(&self, registers: &Registers) {
        let general = [registers.general[7], registers.general[12]];
        assert_eq!(general, [Some(self.page.start as u64), Some(MARK)]);
        assert_eq!(registers.flags & registers.known_flags & 1, 1);
        // SAFETY: the address is that of an instruction of this program.
        assert_eq!(unsafe { *(registers.ip as *const [u8; 2]) }, [0x8a, 0x07]);
    }
}

#[test]
fn the_counter_gives_the_registers_of_a_fault_once() {
    let missing = Missing::new();
    let (_, counter, thread) = missing.block(Counter::open);
    let mut counter = counter.expect("this test needs the right to call perf_event_open");
    let address = missing.page.start as u64;
    missing.assert_faulted_with(&counter.registers(address).unwrap());
    assert_eq!(counter.registers(address), None);
    missing.supply();
    thread.join().unwrap();
}

#[test]
fn rseq_gives_the_registers_and_leaves_them_as_they_were() {
    let mut rseq = Rseq::new(Layout::find().expect("this test needs glibc 2.35"));
    let mut reader = Reader::open().unwrap();
    for _ in 0..200 {
        let missing = Missing::new();
        let (id, (), thread) = missing.block(drop);
        let pointer = farmem_inspect::thread_pointer(id, &reader).unwrap();
        // A request is declined if this thread loses its CPU while making it.
        let request = eventually("a request", || {
            let position = rseq.position(id)?;
            // SAFETY: no pager runs here.
            unsafe { rseq.request((id, pointer), position, current(&mut reader)) }
        });
        assert_eq!(request.registers(), None);
        missing.supply();
        assert_eq!(thread.join().unwrap(), [MARK, !MARK, 1, pointer]);
        let registers = request.registers().unwrap();
        missing.assert_faulted_with(&registers);
        assert_eq!(registers.vectors[3][0], Some(!MARK));
    }
}

#[test]
fn a_read_neither_traps_nor_crashes() {
    let (missing, mut bytes) = (Missing::new(), [1; 64]);
    let mut reader = Reader::open().unwrap();
    let address = missing.page.start as u64;
    assert!(!current(&mut reader).read_managed(address, &mut bytes));
    missing.supply();
    eventually("a read", || current(&mut reader).read_managed(address, &mut bytes).then_some(()));
    assert_eq!(bytes, [0; 64]);
    // SAFETY: nothing uses the page.
    unsafe { memory::munmap(missing.page) }.unwrap();
    assert!(!current(&mut reader).read_managed(address, &mut bytes));
    for address in [address, 0, 1 << 47, u64::MAX - 63] {
        assert_eq!(current(&mut reader).read_unmanaged(address, &mut bytes), Read::Refused);
    }
}

#[test]
fn a_file_is_read_only_where_the_program_has_it_mapped_in() {
    let mut reader = Reader::open().unwrap();
    let file = tempfile::tempfile().unwrap();
    file.set_len(PAGE_BYTES as u64).unwrap();
    current(&mut reader);
    let map = || memory::map_file(file.as_fd(), 0, PAGE_BYTES, libc::PROT_READ).unwrap();
    let page = Extent { start: changing_mappings(false, map), bytes: PAGE_BYTES };
    let mut read = || current(&mut reader).read_unmanaged(page.start as u64, &mut [0; 64]);
    assert_eq!(read(), Read::Refused);
    let mut present = [1];
    memory::find_present(page, &mut present).unwrap();
    assert_eq!(present, [0], "the attempt brought the page in");
    // SAFETY: the page is mapped.
    unsafe { (page.start as *const u8).read_volatile() };
    assert_eq!(read(), Read::Done);
    // SAFETY: nothing uses the page.
    changing_mappings(false, || unsafe { memory::mprotect(page, libc::PROT_NONE) }).unwrap();
    assert_eq!(read(), Read::Refused);
}
