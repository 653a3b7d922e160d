//! Hands faults to the recorder of `fltrace`, in a process that runs under `fltrace record`.

use crate::lock;
use farmem_fltrace_record::format::Kind;
use farmem_fltrace_record::{FarPages, FaultRecorder, HintRecorder, Miss, TraceFile, Trap};
use farmem_hints::abi::Hint;
use farmem_pager::{Cause, Peek, Trapped};
use farmem_pages::{PAGE_BYTES, Page, Run};
use farmem_settings::stats::Counter;
use farmem_settings::status::Status;
use std::ffi::CStr;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::sync::{Mutex, OnceLock};

/// Says whether runahead would have fetched a fault's page beforehand.
pub type Foresight = Box<dyn FnMut(&Trapped, &mut dyn Peek) -> bool + Send>;

struct Recorders {
    foresight: Option<Mutex<Foresight>>,
    /// Only the pager's threads take this lock.
    faults: Mutex<FaultRecorder>,
    hints: HintRecorder,
    status: &'static Status,
}

static FILE: OnceLock<TraceFile> = OnceLock::new();
/// Replaced in a forked child, and never freed: the parent's hold its descriptors and locks.
static RECORDERS: AtomicPtr<Recorders> = AtomicPtr::new(std::ptr::null_mut());

/// Starts to observe if a trace is asked for. A descendant that can no longer open it, having changed
/// its user or root, goes unrecorded.
pub fn begin() -> Option<&'static TraceFile> {
    let path = std::env::var_os(farmem_fltrace_record::VARIABLE)?;
    let file = TraceFile::open(path.as_ref()).ok()?;
    Some(FILE.get_or_init(|| file))
}

pub fn is_on() -> bool {
    FILE.get().is_some()
}

pub fn allows_perf() -> bool {
    FILE.get().is_none_or(TraceFile::allows_perf)
}

fn recorders() -> Option<&'static Recorders> {
    // SAFETY: the pointer is null or leaked. Acquire pairs with the Release in `pager_started`.
    unsafe { RECORDERS.load(Ordering::Acquire).as_ref() }
}

/// Call on the control thread, once it has its private descriptor table. Again in each forked child.
pub fn pager_started(status: &'static Status, foresight: fn() -> Option<Foresight>) {
    let Some(process) = FILE.get().map(TraceFile::new_process) else { return };
    let (faults, hints) = (Mutex::new(FaultRecorder::new(process)), HintRecorder::new(process));
    let foresight = foresight().map(Mutex::new);
    let recorders = Recorders { foresight, faults, hints, status };
    RECORDERS.store(Box::leak(Box::new(recorders)), Ordering::Release);
}

pub fn trapped(fault: &Trapped, memory: &mut dyn Peek) {
    let Some(recorders) = recorders() else { return };
    let trap = Trap {
        thread: fault.thread.cast_unsigned(),
        address: fault.address as u64,
        kind: match fault.cause {
            Cause::Read => Kind::Read,
            Cause::Write => Kind::Write,
            Cause::WriteProtect => Kind::WriteProtect,
            Cause::FirstTouch => Kind::FirstTouch,
        },
        write: fault.write,
        ahead: fault.ahead_pages.try_into().unwrap_or(0),
        stride: fault.stride_pages.try_into().unwrap_or(0),
    };
    let foreseen = recorders.foresight.as_ref().is_some_and(|it| lock(it)(fault, memory));
    lock(&recorders.faults).record_with(trap, foreseen, &mut Peeked(memory));
}

pub fn resolved(run: Run) {
    let Some(recorders) = recorders() else { return };
    let (start, bytes) = (run.extent().start as u64, run.extent().bytes as u64);
    recorders.note_fetched();
    // Taken only if the recorder is itself waiting for a page, and this is a read that it polled for.
    if let Ok(mut faults) = recorders.faults.try_lock() {
        faults.resolved(start..start + bytes);
    }
}

pub fn hint_missed(hint: &Hint) {
    let Some(recorders) = recorders() else { return };
    // SAFETY: the ABI makes a site null or static data, with a file name that ends in a NUL.
    let site = unsafe { hint.site.as_ref().map(|site| (CStr::from_ptr(site.file), site.line)) };
    let (address, size) = (hint.address as u64, hint.size as u64);
    recorders.hints.record(Miss { address, size, rdahead: hint.rdahead, site });
    recorders.note_fetched();
}

impl Recorders {
    fn note_fetched(&self) {
        self.hints.note_fetched(self.status[Counter::PagesFetched].load(Ordering::Relaxed));
    }
}

struct Peeked<'a>(&'a mut dyn Peek);

impl FarPages for Peeked<'_> {
    fn manages(&self, address: u64) -> bool {
        self.0.manages(Page::of(crate::fit(address)))
    }

    fn peek(&mut self, address: u64, page: &mut [u8; PAGE_BYTES]) -> bool {
        self.0.copy(Page::of(crate::fit(address)), page)
    }
}
