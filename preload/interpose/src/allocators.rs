//! Which allocator owns the program's blocks.
//!
//! It is the jemalloc inside this library, unless the program links an allocator that has entry
//! points of its own, such as `operator new` or `mi_malloc`. A block from one of those may be given
//! to `free`, and the other way round. So our `malloc` family then calls that allocator's, which owns
//! every block as it does natively. Its mappings are managed like any others.

use farmem_runtime::glibc::{self, callers};
use farmem_runtime::process::shield;
use std::ffi::{CStr, c_int, c_void};
use std::mem::{MaybeUninit, transmute};
use std::sync::OnceLock;
use tikv_jemalloc_sys as jemalloc;

/// A library that defines `malloc` and none of these can be replaced whole.
const OWN_ENTRY_POINTS: [&CStr; 3] = [c"_Znwm", c"mi_malloc", c"tc_malloc"];

macro_rules! allocator {
    ($($name:ident: fn($($argument:ty),*) $(-> $result:ty)?;)*) => {
        /// The functions from which the rest of the `malloc` family is made.
        #[derive(Clone, Copy)]
        pub struct Functions {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        /// The jemalloc inside this library.
        pub const BUILT_IN: Functions = Functions { $($name: jemalloc::$name,)* };

        impl Functions {
            fn find(lookup: impl Fn(&CStr) -> Option<usize>) -> Option<Self> {
                Some(Self {$(
                    $name: {
                        let name = concat!(stringify!($name), "\0").as_bytes();
                        let address = lookup(CStr::from_bytes_with_nul(name).ok()?)?;
                        // SAFETY: this is the type of the C function of that name.
                        unsafe { transmute::<usize, unsafe extern "C" fn($($argument),*) $(-> $result)?>(address) }
                    },
                )*})
            }
        }
    };
}

allocator! {
    malloc: fn(usize) -> *mut c_void;
    calloc: fn(usize, usize) -> *mut c_void;
    realloc: fn(*mut c_void, usize) -> *mut c_void;
    posix_memalign: fn(*mut *mut c_void, usize, usize) -> c_int;
    malloc_usable_size: fn(*const c_void) -> usize;
    free: fn(*mut c_void);
}

/// The allocators behind each set of names.
pub struct Allocators {
    /// Behind our `malloc` and its family.
    pub standard: Functions,
    /// Behind our `__libc_malloc` and its family, which a linked allocator may itself call.
    pub libcs: Functions,
    /// What the program reaches by the standard names: ours, unless the executable defines them.
    pub outermost: Functions,
    /// The address of the linked allocator's library.
    linked: Option<usize>,
}

static ALLOCATORS: OnceLock<Allocators> = OnceLock::new();

/// The allocators. They are known before any but the loader's first blocks are handed out.
#[inline]
pub fn get() -> &'static Allocators {
    ALLOCATORS.get().unwrap_or_else(choose)
}

#[cold]
fn choose() -> &'static Allocators {
    shield::run(|| {
        // Found first, so that no thread waits here for one that waits for the loader's lock.
        let found = Allocators::find();
        if found.is_linked() {
            glibc::note_linked_allocator();
        }
        ALLOCATORS.get_or_init(|| found)
    })
}

impl Allocators {
    fn find() -> Self {
        let library = next(c"malloc").filter(|&it| !callers::is_in_libc(it)).and_then(library_of);
        let defined = |name: &CStr| next_in(library?, name);
        let linked = Functions::find(defined)
            .filter(|_| OWN_ENTRY_POINTS.into_iter().any(|name| defined(name).is_some()));
        Self {
            standard: linked.unwrap_or(BUILT_IN),
            libcs: linked.filter(|_| defined(c"__libc_malloc").is_some()).unwrap_or(BUILT_IN),
            outermost: Functions::find(glibc::lookup).expect("libc has them all"),
            linked: linked.and(library),
        }
    }

    /// Whether a library of the program's stands behind our `malloc`.
    pub fn is_linked(&self) -> bool {
        self.linked.is_some()
    }

    /// Whether the program's blocks come from the built-in jemalloc.
    pub fn is_built_in(&self) -> bool {
        let ours = libc::malloc_usable_size as *const ();
        !self.is_linked() && self.outermost.malloc_usable_size as *const () == ours
    }

    /// The linked allocator's function of this name. The caller is shielded.
    pub fn linked_function(&self, name: &CStr) -> Option<usize> {
        next_in(self.linked?, name)
    }
}

fn next(name: &CStr) -> Option<usize> {
    // SAFETY: the name is a string. `dlerror` clears a failure, which is not the program's to see.
    unsafe {
        let address = libc::dlsym(libc::RTLD_NEXT, name.as_ptr());
        libc::dlerror();
        Some(address as usize).filter(|&address| address != 0)
    }
}

fn next_in(library: usize, name: &CStr) -> Option<usize> {
    next(name).filter(|&address| library_of(address) == Some(library))
}

fn library_of(address: usize) -> Option<usize> {
    let mut info = MaybeUninit::<libc::Dl_info>::uninit();
    // SAFETY: the call fills `info` in if it succeeds.
    unsafe {
        let found = libc::dladdr(address as *const _, info.as_mut_ptr()) != 0;
        found.then(|| info.assume_init().dli_fbase as usize)
    }
}
