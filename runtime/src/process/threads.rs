//! The pager's threads: starting them, placing them, and putting them to sleep.

use super::setup::Setup;
use super::{crew, foreign_malloc, shield};
use crate::fit;
use farmem_uffd::sys::{self, int};
use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const STACK_BYTES: usize = 1 << 20;
/// A stack also holds the program's thread-local storage, which may be large.
const MAX_STACK_BYTES: usize = 1 << 32;

type Life = (&'static CStr, Box<dyn FnOnce() + Send>);

/// Starts a thread that runs until it is dismissed, and stays inside the shield. The caller is shielded.
pub fn spawn(
    setup: &Setup,
    name: &'static CStr,
    life: impl FnOnce() + Send + 'static,
) -> sys::Result<()> {
    extern "C" fn run(life: *mut c_void) -> *mut c_void {
        let _entered = shield::Entered::new();
        crew::join();
        // SAFETY: `spawn` boxed it for this thread alone; the name is a string.
        let life = unsafe {
            let (name, life) = *Box::from_raw(life.cast::<Life>());
            libc::prctl(libc::PR_SET_NAME, name.as_ptr());
            life
        };
        life();
        std::ptr::null_mut()
    }
    let life: *mut Life = Box::into_raw(Box::new((name, Box::new(life))));
    let mut bytes = STACK_BYTES;
    foreign_malloc::divert_loader(setup);
    loop {
        let (mut attributes, mut thread) = (MaybeUninit::uninit(), 0);
        // SAFETY: the attributes are initialised first, and the stack is never unmapped.
        let error = unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            libc::pthread_attr_setstack(
                attributes.as_mut_ptr(),
                shield::map_stack(bytes) as *mut _,
                bytes,
            );
            libc::pthread_create(&raw mut thread, attributes.as_ptr(), run, life.cast())
        };
        match error {
            0 => break,
            libc::EINVAL if bytes < MAX_STACK_BYTES => bytes *= 4,
            error => {
                // SAFETY: no thread has taken it.
                drop(unsafe { Box::from_raw(life) });
                return Err(sys::Errno(error));
            }
        }
    }
    crew::hire();
    // Uncounted, so that the process still exits when the last of the program's threads does.
    if let Some(count) = setup.libc_thread_count {
        count.fetch_sub(1, SeqCst);
    }
    Ok(())
}

pub fn current_id() -> i32 {
    // SAFETY: `gettid` has no requirements.
    unsafe { libc::gettid() }
}

pub fn current_cpu() -> usize {
    // SAFETY: `sched_getcpu` has no requirements.
    unsafe { libc::sched_getcpu() }.try_into().unwrap_or(0)
}

/// How long a thread of this process has run.
pub fn cpu_time(thread: i32) -> Duration {
    // The kernel's number for a thread's scheduler clock.
    let clock = !thread << 3 | 6;
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is valid for the write.
    let _ = unsafe { sys::call(libc::SYS_clock_gettime, [int(clock), &raw mut time as usize]) };
    Duration::new(fit(time.tv_sec), fit(time.tv_nsec))
}

/// A set of CPUs.
pub struct Cpus([u64; 128]);

impl Cpus {
    /// Those that the calling thread may run on.
    pub fn allowed() -> Self {
        Self::allowed_to(0)
    }

    /// Those that `thread` may run on.
    pub fn allowed_to(thread: i32) -> Self {
        let mut set = Self([0; 128]);
        // SAFETY: the buffer has the size that is passed.
        let _ = unsafe {
            sys::call(
                libc::SYS_sched_getaffinity,
                [int(thread), size_of::<Self>(), &raw mut set as usize],
            )
        };
        set
    }

    pub fn only(cpu: usize) -> Self {
        Self(std::array::from_fn(|word| u64::from(word == cpu / 64) << (cpu % 64)))
    }

    pub fn without(&self, cpu: usize) -> Self {
        let other = Self::only(cpu);
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Confines one of the pager's threads to the set; zero is the caller. Says whether that worked.
    pub fn confine(&self, thread: i32) -> bool {
        let args = [int(thread), size_of::<Self>(), std::ptr::from_ref(self) as usize];
        // SAFETY: the buffer has the size that is passed.
        unsafe { sys::call(libc::SYS_sched_setaffinity, args) }.is_ok()
    }
}

/// Puts one of the pager's threads in `SCHED_IDLE`, or takes it out. Says whether that worked.
pub fn set_idle_class(thread: i32, idle: bool) -> bool {
    let (class, priority) = (if idle { libc::SCHED_IDLE } else { libc::SCHED_OTHER }, 0_i32);
    // SAFETY: a `sched_param` is one `int`.
    unsafe {
        sys::call(
            libc::SYS_sched_setscheduler,
            [int(thread), int(class), &raw const priority as usize],
        )
    }
    .is_ok()
}

fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec { tv_sec: fit(duration.as_secs()), tv_nsec: duration.subsec_nanos().into() }
}

/// Sleeps while `word` holds `value`, for at most `timeout`. May return early.
pub fn futex_wait(word: &AtomicU32, value: u32, timeout: Option<Duration>) {
    crew::before_sleep(word);
    let timeout = timeout.map(timespec);
    let timeout = timeout.as_ref().map_or(0, |timeout| std::ptr::from_ref(timeout) as usize);
    let wait = int(libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG);
    // SAFETY: both pointers outlive the call.
    let _ = unsafe {
        sys::call(libc::SYS_futex, [word.as_ptr() as usize, wait, value as usize, timeout])
    };
}

pub fn futex_wake(word: &AtomicU32) {
    wake_address(word.as_ptr() as usize);
}

pub fn wake_address(word: usize) {
    let wake = int(libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG);
    // SAFETY: waking touches no memory.
    let _ = unsafe { sys::call(libc::SYS_futex, [word, wake, int(i32::MAX)]) };
}

pub fn is_readable(fd: RawFd) -> bool {
    let mut watch = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
    // SAFETY: one valid entry, and no wait.
    unsafe { sys::call(libc::SYS_poll, [&raw mut watch as usize, 1, 0]) }
        .is_ok_and(|ready| ready > 0)
}

/// A field of a `stat` file in `/proc`, by its number in the manual, from 3.
pub fn stat_field<T: std::str::FromStr>(text: &[u8], number: usize) -> Option<T> {
    let after_name = text.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_ascii_whitespace().nth(number - 3)?.parse().ok()
}
