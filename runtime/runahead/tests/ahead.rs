//! Runs ahead in small programs, and checks which far pages are found.

use farmem_runahead::{Code, End, Interpreter, LINE_BYTES, Memory, Outcome, Read, Registers};
use std::collections::BTreeMap;

const CODE: u64 = 0x1000;
const DATA: u64 = 0x2000;
const CLOCK: u64 = CODE + 0x105;
const FAR: u64 = 0x10_0000;
const RAX: usize = 0;
const RSI: usize = 6;
const RDI: usize = 7;

/// Everything from `FAR` on is far, unless it is in `local`.
#[derive(Default)]
struct Process {
    local: BTreeMap<u64, Vec<u8>>,
    /// In pages from `FAR`.
    found: Vec<u64>,
}

impl Memory for Process {
    fn read(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> Read {
        line.fill(0xcc);
        match self.local.get(&address) {
            Some(bytes) => line[..bytes.len()].copy_from_slice(bytes),
            None if address < FAR => return Read::Refused,
            None => {
                self.found.push((address - FAR) / 4096);
                return Read::Far;
            }
        }
        Read::Done
    }

    fn code(&mut self, address: u64) -> Code {
        if address == CLOCK { Code::Returns(page(9)) } else { Code::Interpret }
    }
}

fn page(number: u64) -> u64 {
    FAR + 4096 * number
}

impl Process {
    /// `rsi` points to `data`, and so do `fs` and, from above, the stack.
    fn run(&mut self, interpreter: &mut Interpreter, code: &[u8], data: &[u64]) -> Outcome {
        self.local.insert(CODE, code.into());
        self.local.insert(DATA, data.iter().flat_map(|word| word.to_le_bytes()).collect());
        self.found.clear();
        let mut registers =
            Registers { ip: CODE, thread_pointer: Some(DATA), ..Registers::default() };
        registers.general[RAX] = Some(0);
        registers.general[RSI] = Some(DATA);
        registers.general[RDI] = Some(FAR);
        registers.general[Registers::STACK_POINTER] = Some(DATA + 1000);
        interpreter.run(&registers, self, 100_000)
    }
}

fn found(code: &[u8], data: &[u64]) -> (Vec<u64>, End) {
    let mut process = Process::default();
    let outcome = process.run(&mut Interpreter::default(), code, data);
    (process.found, outcome.end)
}

/// `next: mov rdx, [rsi + 8 * rax]`, then `body`, then `inc rax; cmp rax, 3; jne next`.
fn for_each_of_three(body: &[u8]) -> Vec<u8> {
    let back = u8::try_from(body.len()).unwrap().wrapping_add(13).wrapping_neg();
    [&[0x48, 0x8b, 0x14, 0xc6], body, &[0x48, 0xff, 0xc0, 0x48, 0x83, 0xf8, 3, 0x75, back]].concat()
}

#[test]
fn a_chain_gives_one_level_for_every_iteration() {
    // mov rdx, [rdx]; mov rdx, [rdx]
    let code = for_each_of_three(&[0x48, 0x8b, 0x12, 0x48, 0x8b, 0x12]);
    let (mut process, mut interpreter) = (Process::default(), Interpreter::default());
    let heads = [5, 2, 7].map(page);
    process.run(&mut interpreter, &code, &heads);
    assert_eq!(process.found, [5, 2, 7]);
    process.local.extend(heads.map(|head| (head, (head + 40 * 4096).to_le_bytes().into())));
    process.run(&mut interpreter, &code, &heads);
    assert_eq!(process.found, [45, 42, 47]);
}

#[test]
fn a_loop_whose_branches_are_all_unknown_is_left() {
    // again: mov rdx, [rdx]; test rdx, rdx; jne again
    let code = for_each_of_three(&[0x48, 0x8b, 0x12, 0x48, 0x85, 0xd2, 0x75, 0xf8]);
    assert_eq!(found(&code, &[5, 2, 7].map(page)), (vec![5, 2, 7], End::Stopped));
}

#[test]
fn a_store_is_seen_by_its_own_run_alone() {
    // add qword ptr fs:[0], 4096; mov rdx, fs:[0]; mov rdx, [rdx]
    let code = [
        0x64, 0x48, 0x81, 0x04, 0x25, 0, 0, 0, 0, 0, 0x10, 0, 0, 0x64, 0x48, 0x8b, 0x14, 0x25, 0,
        0, 0, 0, 0x48, 0x8b, 0x12,
    ];
    let (mut process, mut interpreter) = (Process::default(), Interpreter::default());
    for _ in 0..2 {
        process.run(&mut interpreter, &code, &[page(3)]);
        assert_eq!(process.found, [4]);
    }
}

#[test]
fn rewritten_code_is_decoded_again() {
    let (mut process, mut interpreter) = (Process::default(), Interpreter::default());
    // Enough versions to fill the cache of decoded code several times.
    for version in (0..16).cycle().take(20_000) {
        // mov rdx, [rdi + 4096 * version]
        process.run(&mut interpreter, &[0x48, 0x8b, 0x97, 0, version << 4, 0, 0], &[]);
        assert_eq!(process.found, [u64::from(version)]);
    }
}

#[test]
fn a_function_can_be_stepped_over() {
    // call CLOCK; mov rdx, [rax]
    assert_eq!(found(&[0xe8, 0, 1, 0, 0, 0x48, 0x8b, 0x10], &[]).0, [9]);
}

#[test]
fn a_write_is_taken_to_succeed_and_its_buffer_is_fetched() {
    // inc eax; mov rsi, rdi; mov edx, 0x1100; syscall; mov rdx, [rdi + 4 * rax]
    let code = [0xff, 0xc0, 0x48, 0x89, 0xfe, 0xba, 0, 0x11, 0, 0, 0x0f, 5, 0x48, 0x8b, 0x14, 0x87];
    assert_eq!(found(&code, &[]).0, [0, 1, 4]);
}

#[test]
fn every_run_ends() {
    assert_eq!(found(&[0xeb, 0xfe], &[]).1, End::Limit, "jmp to itself");
    assert_eq!(found(&[0x0f, 0x05], &[]).1, End::Stopped, "read");
    assert_eq!(found(&[0xff, 0x27], &[]).1, End::Lost, "jmp [rdi]");
    // or rcx, -1; rep stosb
    assert_eq!(found(&[0x48, 0x83, 0xc9, 0xff, 0xf3, 0xaa], &[]), (vec![], End::Stopped));
}
