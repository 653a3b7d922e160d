//! Runs a few instructions on the real CPU, from given registers.

use std::arch::asm;
use std::arch::x86_64::__cpuid_count;

pub const DATA_BYTES: usize = 512;
const CODE_BYTES: usize = 4096;
/// The components of `xsave`: x87, SSE, AVX, and the three of AVX-512.
const COMPONENTS: u32 = 0xe7;

#[repr(C, align(64))]
struct SaveArea([u8; 4096]);

#[derive(Clone)]
pub struct State {
    pub general: [u64; 16],
    pub flags: u64,
    pub masks: [u64; 8],
    pub vectors: [[u64; 8]; 32],
    pub data: [u8; DATA_BYTES],
}

/// A page of code, and after it a page of data.
pub struct Cpu {
    code: *mut u8,
    /// Where `xsave` puts each component, or zero if this CPU lacks it.
    offsets: [usize; 8],
}

/// `mov` between each general register and a table at `table`, for code that starts at `at`.
fn transfer(opcode: u8, at: u64, table: u64) -> Vec<u8> {
    let one = |n: u8| {
        let offset = (table + 8 * u64::from(n)).wrapping_sub(at + 7 * u64::from(n + 1)) as u32;
        [0x48 | (n / 8) << 2, opcode, (n % 8) << 3 | 5].into_iter().chain(offset.to_le_bytes())
    };
    (0..16).flat_map(one).collect()
}

impl Cpu {
    pub fn new() -> Self {
        let (all, flags) =
            (libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC, libc::MAP_PRIVATE);
        // SAFETY: a new mapping replaces nothing. It is low, for addresses of 32 bits.
        let code = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                3 * CODE_BYTES,
                all,
                flags | libc::MAP_ANONYMOUS | libc::MAP_32BIT,
                -1,
                0,
            )
        };
        assert_ne!(code, libc::MAP_FAILED);
        #[allow(unused_unsafe, reason = "older compilers need it")]
        // SAFETY: every x86-64 has the instruction.
        let offset = |component| unsafe { __cpuid_count(0xd, component as u32) }.ebx as usize;
        let present = [is_x86_feature_detected!("avx"), is_x86_feature_detected!("avx512f")];
        let offsets =
            std::array::from_fn(|n| if present[usize::from(n > 2)] { offset(n) } else { 0 });
        Self { code: code.cast(), offsets }
    }

    /// Where the instructions under test go.
    pub fn address(&self) -> u64 {
        self.code as u64 + 2 * 16 * 7
    }

    pub fn data_address(&self) -> u64 {
        self.code as u64 + CODE_BYTES as u64
    }

    /// Where `xsave` puts a word of a vector register, if this CPU has it.
    fn vector_offset(&self, register: usize, word: usize) -> Option<usize> {
        let (start, at) = match (register, word) {
            (..16, ..2) => (160, 16 * register + 8 * word),
            (..16, ..4) => (self.offsets[2], 16 * register + 8 * (word - 2)),
            (..16, _) => (self.offsets[6], 32 * register + 8 * (word - 4)),
            _ => (self.offsets[7], 64 * (register - 16) + 8 * word),
        };
        (start != 0).then_some(start + at)
    }

    /// Each word of `state` that `xsave` holds, with its offset.
    fn saved<'a>(&self, state: &'a mut State) -> Vec<(usize, &'a mut u64)> {
        let vectors = state.vectors.as_flattened_mut().iter_mut().enumerate();
        let vectors =
            vectors.filter_map(|(n, word)| Some((self.vector_offset(n / 8, n % 8)?, word)));
        let masks = state.masks.iter_mut().enumerate().filter(|_| self.offsets[5] != 0);
        vectors.chain(masks.map(|(n, word)| (self.offsets[5] + 8 * n, word))).collect()
    }

    /// Whether the CPU has this word of a vector register.
    pub fn has(&self, register: usize, word: usize) -> bool {
        self.vector_offset(register, word).is_some()
    }

    /// # Safety
    /// `instructions` must fall through, raise no exception, and touch only the data.
    pub unsafe fn run(&self, instructions: &[u8], state: &mut State) {
        let (start, ours) = (self.code as u64, self.code as u64 + 2 * CODE_BYTES as u64);
        let theirs = ours + 128;
        let mut code = transfer(0x89, start, ours);
        code.extend(transfer(0x8b, start + code.len() as u64, theirs));
        code.extend(instructions);
        code.extend(transfer(0x89, start + code.len() as u64, theirs));
        code.extend(transfer(0x8b, start + code.len() as u64, ours));
        code.push(0xc3);
        let (mut area, mut own) = (SaveArea([0; 4096]), SaveArea([0; 4096]));
        area.0[24..26].copy_from_slice(&0x1f80u16.to_le_bytes()); // mxcsr
        area.0[512] =
            [0x02, 0x06, 0xe6][usize::from(self.has(0, 2)) + usize::from(self.has(16, 0))];
        for (at, word) in self.saved(state) {
            area.0[at..at + 8].copy_from_slice(&word.to_le_bytes());
        }
        let data = self.data_address() as *mut [u8; DATA_BYTES];
        // SAFETY: all of it is in our mapping. The code puts back every general register, and
        // `xrstor` all the others.
        unsafe {
            self.code.copy_from(code.as_ptr(), code.len());
            data.write(state.data);
            (theirs as *mut [u64; 16]).write(state.general);
            asm!(
                "xsave [{own}]", "xrstor [{area}]", "push {flags}", "popfq",
                "call {code}",
                "pushfq", "pop {flags}", "xsave [{area}]", "xrstor [{own}]",
                own = in(reg) &raw mut own, area = in(reg) &raw mut area, code = in(reg) self.code,
                flags = inout(reg) state.flags, in("eax") COMPONENTS, in("edx") 0,
            );
            (state.general, state.data) = ((theirs as *const [u64; 16]).read(), data.read());
        }
        for (at, word) in self.saved(state) {
            *word = u64::from_le_bytes(area.0[at..at + 8].try_into().unwrap());
        }
    }
}
