//! Thread-local storage that never touches the heap.
//!
//! glibc's `__tls_get_addr` reads tables on the heap and may call `malloc`, neither of which an
//! allocator or a pager can afford. A preloaded library's storage lies at a fixed offset from the
//! thread pointer, so the linker sends this library's calls here instead.

std::arch::global_asm!(
    ".pushsection .tbss.farmem_tls_anchor, \"awT\", @nobits",
    "farmem_tls_anchor: .zero 1",
    ".popsection",
    ".globl __wrap___tls_get_addr",
    ".hidden __wrap___tls_get_addr",
    ".type __wrap___tls_get_addr, @function",
    "__wrap___tls_get_addr:",
    ".cfi_startproc",
    // The anchor's address, less its offset in our block, plus the offset that was asked for.
    "movq farmem_tls_anchor@gottpoff(%rip), %rax",
    "addq %fs:0, %rax",
    "subq $farmem_tls_anchor@dtpoff, %rax",
    "addq 8(%rdi), %rax",
    "ret",
    ".cfi_endproc",
    options(att_syntax),
);
