//! Macros that define exported functions which no Rust function can be: they read their return
//! address, leave no frame, or use a calling convention of their own.

/// Exports functions of one to three arguments that pass their return address to `$target` as one more.
#[macro_export]
macro_rules! export_with_caller {
    (1, $($rest:tt)*) => { $crate::export_with_caller!(@"rsi", $($rest)*); };
    (2, $($rest:tt)*) => { $crate::export_with_caller!(@"rdx", $($rest)*); };
    (3, $($rest:tt)*) => { $crate::export_with_caller!(@"rcx", $($rest)*); };
    (@$next:literal, $target:ident: $($name:ident),*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            ::std::arch::naked_asm!(concat!("mov ", $next, ", [rsp]"), "jmp {}", sym $target)
        }
    )*};
}

/// Exports further names for the function `$target`.
#[macro_export]
macro_rules! export_alias {
    ($target:ident: $($name:ident),*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            ::std::arch::naked_asm!("jmp {}", sym $target)
        }
    )*};
}

/// Exports a function of up to three arguments that jumps to the address which `$destination`
/// returns. The function there sees the original caller's return address.
#[macro_export]
macro_rules! export_trampoline {
    ($destination:ident: $name:ident) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            ::std::arch::naked_asm!(
                "push rdi",
                "push rsi",
                "push rdx",
                "call {}",
                "pop rdx",
                "pop rsi",
                "pop rdi",
                "jmp rax",
                sym $destination,
            )
        }
    };
}

/// Exports `syscall`. It jumps to `$wrapped` for the numbers that the table `$is_wrapped` marks, and
/// for a `clone` or `clone3` that has none of the flags `$not_a_fork` and no stack. The other calls
/// get no frame, since some return twice or on another stack; `$failed` sets their `errno`.
#[macro_export]
macro_rules! export_syscall {
    ($is_wrapped:ident, $wrapped:ident, $failed:ident, $not_a_fork:expr, $stack_offset:expr) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn syscall() {
            ::std::arch::naked_asm!(
                ".cfi_startproc",
                "mov eax, edi",
                "cmp eax, {numbers}",
                "jae 2f",
                "lea r11, [rip + {is_wrapped}]",
                "cmp byte ptr [r11 + rax], 0",
                "jne {wrapped}",
                // `clone` and `clone3` are wrapped only where they fork, and keep the caller's stack.
                "cmp eax, {clone}",
                "jne 3f",
                "test esi, {not_a_fork}",
                "jnz 2f",
                "test rdx, rdx",
                "jz {wrapped}",
                "3: cmp eax, {clone3}",
                "jne 2f",
                "cmp rdx, 64",
                "jb 2f",
                "test rsi, rsi",
                "jz 2f",
                "test dword ptr [rsi], {not_a_fork}",
                "jnz 2f",
                "cmp qword ptr [rsi + {stack_field}], 0",
                "je {wrapped}",
                "2: mov rdi, rsi",
                "mov rsi, rdx",
                "mov rdx, rcx",
                "mov r10, r8",
                "mov r8, r9",
                "mov r9, [rsp + 8]",
                "syscall",
                "mov edi, eax",
                "cmp rax, -4095",
                "jae {failed}",
                "ret",
                ".cfi_endproc",
                numbers = const $is_wrapped.len(),
                clone = const ::libc::SYS_clone,
                clone3 = const ::libc::SYS_clone3,
                not_a_fork = const $not_a_fork,
                stack_field = const $stack_offset,
                is_wrapped = sym $is_wrapped,
                wrapped = sym $wrapped,
                failed = sym $failed,
            )
        }
    };
}

/// Defines the hidden symbol to which the linker's `--wrap=$name` sends this library's calls of
/// `$name`. It leads to the Rust function of that name.
#[macro_export]
macro_rules! define_link_wrapper {
    ($name:ident) => {
        ::std::arch::global_asm!(
            concat!(".globl __wrap_", stringify!($name)),
            concat!(".hidden __wrap_", stringify!($name)),
            concat!("__wrap_", stringify!($name), ": jmp {}"),
            sym $name,
        );
    };
}

/// Defines the target of `--wrap=__tls_get_addr`, for a library whose thread-local storage lies at a
/// fixed offset from the thread pointer.
#[macro_export]
macro_rules! define_static_tls_get_addr {
    () => {
        ::std::arch::global_asm!(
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
    };
}
