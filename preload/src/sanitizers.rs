//! Runs a sanitizer build without farmem.
//!
//! AddressSanitizer and its relatives replace `malloc`, claim most of the address space, and intercept
//! the calls that farmem's own threads make. So this library takes itself out of `LD_PRELOAD`, and
//! starts the program again. UndefinedBehaviorSanitizer does none of that, and its builds are paged.
//!
//! It must happen before the sanitizer starts, which is before any constructor. So it is done while
//! this library is relocated, when no function of libc can be called: not even `memcpy` or `strlen`,
//! which are the sanitizer's. Strings are read by volatile loads, so that the compiler calls neither.

use farmem_sys::report::FAILURE_STATUS;
use farmem_sys::{forward, int, is_defined};
use std::mem::MaybeUninit;

unsafe extern "C" {
    /// Where the kernel put `argc`, which `argv`, the environment and the auxiliary vector follow.
    static __libc_stack_end: *const usize;
}

farmem_sys::call_at_relocation!(check);

const CAUSE: &str = " is built with a sanitizer, which cannot share a process with farmem";
const UNPAGED: &str = ", so farmem cannot manage its memory or that of its children";
const STRICT: &str = ", and --strict refuses to run it";
const FIX: &str = "\n  fix: page a build without -fsanitize=address, leak, memory or thread\n";
const OWN_FILE: &std::ffi::CStr = c"/proc/self/exe";

extern "C" fn check() -> extern "C" fn() {
    extern "C" fn carry_on() {}
    let claims_our_addresses = is_defined!("__tsan_init") || is_defined!("__msan_init");
    if claims_our_addresses
        || is_defined!("__asan_init")
        || is_defined!("__lsan_init")
        || is_defined!("__hwasan_init")
        || has_hidden_sanitizer()
    {
        // SAFETY: nothing has run that could change the first stack.
        unsafe { start_again(claims_our_addresses) };
    }
    carry_on
}

/// gcc's `-static-libasan` and the like export only the functions that they intercept.
fn has_hidden_sanitizer() -> bool {
    let in_libc = libc::gnu_get_libc_version as *const ();
    let is_in_executable = |function: *const ()| function.addr().abs_diff(in_libc.addr()) > 1 << 32;
    is_in_executable(libc::strerror as _)
        && is_in_executable(libc::pthread_join as _)
        && is_in_executable(libc::pthread_detach as _)
}

/// Returns only if the program links this library, and can live with it.
unsafe fn start_again(claims_our_addresses: bool) {
    // SAFETY: these are the kernel's lists, each of which ends in null.
    unsafe {
        let arguments = __libc_stack_end.add(1);
        let variables = arguments.add(list(arguments).count() + 1);
        let auxiliary = variables.add(list(variables).count() + 1).cast::<[usize; 2]>();
        let entries = (0..).map(|index| *auxiliary.add(index)).take_while(|&[key, _]| key != 0);
        let entry = |wanted| entries.clone().find(|&[key, _]| key as u64 == wanted);
        let [path, loader] =
            [libc::AT_EXECFN, libc::AT_BASE].map(|key| entry(key).map_or(0, |it| it[1]));
        let name = list(arguments).next().unwrap_or(path);
        let values = |name| list(variables).filter_map(move |entry| after(entry, name));

        let is_preloaded = values("LD_PRELOAD=").fold(false, |was, list| remove_farmem(list) | was);
        if !is_preloaded && !claims_our_addresses {
            return;
        }
        if values("FARMEM_STRICT=").next().is_some_and(|value| is_on(value)) {
            refuse(name, STRICT);
        }
        // With no address, the loader was run as a command, and has consumed its own arguments.
        if !is_preloaded || loader == 0 {
            refuse(name, "");
        }
        say("farmem: warning: ", name, UNPAGED);
        // For a script, the path is not that of the interpreter which the arguments are meant for.
        let own = OWN_FILE.as_ptr() as usize;
        let path =
            if identity(own).is_none_or(|it| Some(it) == identity(path)) { path } else { own };
        let _ = forward(libc::SYS_execve, [path, arguments as usize, variables as usize]);
        refuse(name, ", and cannot be started again without it");
    }
}

/// The entries of a list that ends in null.
unsafe fn list(first: *const usize) -> impl Iterator<Item = usize> {
    // SAFETY: the caller passes such a list.
    let entries = (0..).map(move |index| unsafe { first.add(index).read_volatile() });
    entries.take_while(|&entry| entry != 0)
}

/// The bytes of a string.
unsafe fn bytes(string: usize) -> impl Iterator<Item = u8> {
    // SAFETY: the caller passes a string.
    let bytes = (string..).map(|address| unsafe { (address as *const u8).read_volatile() });
    bytes.take_while(|&byte| byte != 0)
}

/// The rest of a string that starts with `prefix`.
unsafe fn after(string: usize, prefix: &str) -> Option<usize> {
    // SAFETY: the caller passes a string.
    unsafe { bytes(string) }.take(prefix.len()).eq(prefix.bytes()).then_some(string + prefix.len())
}

/// Whether a string starts like `1`, `true`, `yes` or `on`.
unsafe fn is_on(string: usize) -> bool {
    // SAFETY: the caller passes a string.
    let mut letters = unsafe { bytes(string) }.filter(|&it| it != b' ').map(|it| it | 0x20);
    matches!((letters.next(), letters.next()), (Some(b'1' | b't' | b'y'), _) | (_, Some(b'n')))
}

/// Takes this library out of a string that lists libraries, and says whether it was there.
unsafe fn remove_farmem(list: usize) -> bool {
    // SAFETY: the caller passes a writable string, which only gets shorter.
    unsafe {
        let (mut from, mut to, end) = (list, list, list + bytes(list).count());
        while from < end {
            let length = bytes(from).take_while(|byte| !matches!(byte, b':' | b' ')).count();
            let slashes = bytes(from).take(length).zip(from..).filter(|&(byte, _)| byte == b'/');
            let file_name = slashes.last().map_or(from, |(_, slash)| slash + 1);
            if after(file_name, "libfarmem").is_none() {
                for byte in bytes(from).take(length + 1) {
                    (to as *mut u8).write_volatile(byte);
                    to += 1;
                }
            }
            from += length + 1;
        }
        (to as *mut u8).write_volatile(0);
        to != end
    }
}

/// The device and inode of the file that a string names.
unsafe fn identity(path: usize) -> Option<(u64, u64)> {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    let status = status.as_mut_ptr();
    // SAFETY: the call fills `status` in if it succeeds.
    unsafe {
        forward(libc::SYS_newfstatat, [int(libc::AT_FDCWD), path, status as usize]).ok()?;
        Some(((*status).st_dev, (*status).st_ino))
    }
}

/// Prints a message about the program whose name is the string `name`.
unsafe fn say(prefix: &str, name: usize, outcome: &str) {
    let part = |text: &str| [text.as_ptr() as usize, text.len()];
    // SAFETY: each part has the layout of an `iovec`, and describes readable bytes.
    unsafe {
        let parts =
            [part(prefix), [name, bytes(name).count()], part(CAUSE), part(outcome), part(FIX)];
        let _ = forward(libc::SYS_writev, [2, parts.as_ptr() as usize, parts.len()]);
    }
}

unsafe fn refuse(name: usize, outcome: &str) -> ! {
    // SAFETY: the caller passes a string. Nothing of the program has run.
    unsafe {
        say("farmem: ", name, outcome);
        loop {
            let _ = forward(libc::SYS_exit_group, [int(FAILURE_STATUS)]);
        }
    }
}
