//! The hint macros.
//!
//! Every hint leaves `FILE\0LINE\0` in the ELF section `farmem_sites`, where `fltrace` finds the hints
//! that never missed.

/// Says that the program is about to touch `address`, and returns once its pages are local.
///
/// The address is a reference, a pointer or a number: see [`Address`](crate::Address). The other
/// arguments are optional, in any order.
///
/// | Argument | Type | Meaning |
/// |---|---|---|
/// | `mut` | `bool` | The access writes. |
/// | `size` | `usize` | Bytes from the address. The default is the size of what a reference points to. |
/// | `rdahead` | `i32` | Pages to fetch too: after the region, or before it if negative. |
/// | `ev_prio` | `u8` | Under the priority policy, pages with a higher value leave first. |
/// | `seq` | `bool` | Skip the hint while this thread's hints from this line stay in one page. |
/// | `block` | `bool` | Never switch coroutines here, as when a thread's lock is held. |
///
/// ```
/// # use farmem_hints::hint_fault;
/// let bytes = vec![0_u8; 1 << 20];
/// hint_fault!(&bytes[4096]);
/// hint_fault!(bytes.as_ptr(), size = 8192, rdahead = 16, ev_prio = 1, seq = true);
/// ```
#[macro_export]
macro_rules! hint_fault {
    ($address:expr $(, $name:ident = $value:expr)* $(,)?) => {{
        let (request, site, skip) = $crate::__hint_request!($address $(, $name = $value)*);
        if !skip {
            request.wait(::core::option::Option::Some(site));
        }
    }};
}

/// [`hint_fault!`] for async code: a miss lets other tasks run, and their reads share a round trip.
///
/// ```
/// async fn lookup(table: &[u64], row: usize) -> u64 {
///     farmem_hints::hint_fault_async!(&table[row]).await;
///     table[row]
/// }
/// ```
#[macro_export]
macro_rules! hint_fault_async {
    ($address:expr $(, $name:ident = $value:expr)* $(,)?) => {{
        let (request, site, skip) = $crate::__hint_request!($address $(, $name = $value)*);
        request.arrival(site, skip)
    }};
}

/// [`hint_fault!`] for an event loop: true if the program should go ahead, and otherwise the fetch has
/// been queued. See [`FetchQueue`](crate::FetchQueue), which is the first argument.
///
/// `seq` and `block` have no effect. With a runtime that has no queues, it waits and is true.
#[macro_export]
macro_rules! hint_try {
    ($queue:expr, $address:expr $(, $name:ident = $value:expr)* $(,)?) => {{
        let (request, site, _) = $crate::__hint_request!($address $(, $name = $value)*);
        request.attempt($queue.__borrow(), site)
    }};
}

/// Evaluates to the request, its site, and whether `seq` skips it.
#[doc(hidden)]
#[macro_export]
macro_rules! __hint_request {
    ($address:expr $(, $name:ident = $value:expr)*) => {{
        #[allow(unused_mut)]
        let mut request = $crate::internal::Request::new(&$address);
        $($crate::__hint_argument!(request, $name, $value);)*
        // Items are not hygienic: this block keeps their names away from the caller's expressions.
        {
            const TEXT: &str = ::core::concat!(::core::file!(), "\0", ::core::line!(), "\0");
            #[unsafe(link_section = "farmem_sites")]
            static RECORD: [u8; TEXT.len()] = $crate::internal::site_record(TEXT);
            static SITE: $crate::abi::Site =
                $crate::abi::Site { file: RECORD.as_ptr().cast(), line: ::core::line!() };
            ::std::thread_local! {
                static LAST_PAGE: ::core::sync::atomic::AtomicUsize =
                    const { ::core::sync::atomic::AtomicUsize::new(0) };
            }
            (request, &SITE, request.repeats(&LAST_PAGE))
        }
    }};
}

/// Sets one argument of a request.
#[doc(hidden)]
#[macro_export]
macro_rules! __hint_argument {
    ($request:ident, mut, $value:expr) => {
        $request.write = $value
    };
    ($request:ident, $name:ident, $value:expr) => {
        $request.$name = $value
    };
}

/// The bytes of `text` as an array, which a static can hold in a section of its own.
pub const fn site_record<const LENGTH: usize>(text: &str) -> [u8; LENGTH] {
    *text.as_bytes().first_chunk().expect("the length is that of the text")
}
