//! Thread-local storage that never touches the heap.
//!
//! glibc's `__tls_get_addr` reads tables on the heap and may call `malloc`, neither of which an
//! allocator or a pager can afford. A preloaded library's storage lies at a fixed offset from the
//! thread pointer, so the linker sends this library's calls here instead.

farmem_sys::define_static_tls_get_addr!();
