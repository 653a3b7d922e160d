//! Looking at a call's arguments, however many they are, before it goes on to another function.

/// The integer and pointer arguments of a call through [`export_variadic_trampoline`](crate::export_variadic_trampoline).
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Arguments(*const usize);

impl Arguments {
    /// The argument at `index`, from zero.
    ///
    /// # Safety
    /// The call has such an argument.
    pub unsafe fn get(self, index: usize) -> usize {
        // SAFETY: the six registers lie just below the return address, and the rest just above it.
        unsafe { *self.0.add(index + usize::from(index >= 6)) }
    }
}

/// Exports a function that passes its [`Arguments`] to `$destination`, and then jumps with them to the
/// address which that returns. None of them may be a floating-point number.
#[macro_export]
macro_rules! export_variadic_trampoline {
    ($destination:ident: $name:ident) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            ::std::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, r9, r8, rcx, rdx, rsi, rdi, rax",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "lea rdi, [rsp + 8]",
                "call {}",
                "mov r11, rax",
                ".irp register, rax, rdi, rsi, rdx, rcx, r8, r9",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp r11",
                ".cfi_endproc",
                sym $destination,
            )
        }
    };
}
