//! Link options for `libfarmem.so`.

fn main() {
    // See `src/tls.rs`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,--wrap=__tls_get_addr");
    // The library calls its own `mmap` and `syscall` even if the program defines others.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-Bsymbolic");
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
