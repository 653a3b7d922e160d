//! Macros for code that runs while the loader relocates its library.

/// Has the loader call `$hook` once this library's data is relocated. That is before the executable
/// is, and before any constructor. `$hook` returns a function, which is later called as a constructor.
#[macro_export]
macro_rules! call_at_relocation {
    ($hook:ident) => {
        ::std::arch::global_asm!(
            ".pushsection .text.farmem_at_relocation, \"ax\", @progbits",
            ".type farmem_at_relocation, @gnu_indirect_function",
            "farmem_at_relocation: jmp {}",
            ".popsection",
            ".pushsection .init_array, \"aw\", @init_array",
            ".balign 8",
            ".quad farmem_at_relocation",
            ".popsection",
            sym $hook,
        );
    };
}

/// Whether any loaded object defines the symbol `$name`.
#[macro_export]
macro_rules! is_defined {
    ($name:literal) => {{
        let address: usize;
        // SAFETY: this reads an entry of the global offset table, which is zero for an absent symbol.
        unsafe {
            ::std::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        address != 0
    }};
}
