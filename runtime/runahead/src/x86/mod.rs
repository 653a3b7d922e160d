//! The interpreter of x86-64. Nothing outside this module knows the instruction set.

mod aes;
mod bits;
mod blocks;
mod decode;
mod flags;
mod float;
mod forms;
mod integer;
mod machine;
mod op;
mod registers;
mod system_calls;
mod vector;
mod wide;

pub use registers::Registers;

use crate::branches::Branches;
use crate::memory::Memory;
use crate::shadow::Shadow;
use crate::value::Value;
use blocks::Blocks;
use machine::Machine;
use op::{Kind, Op};

/// Steps between two calls of [`Memory::proceed`].
const CHECK_STEPS: u32 = 256;
/// After so many guesses with no far page in between, the run has surely gone astray.
const MAX_IDLE_GUESSES: u32 = 600;
/// The condition of `jne`.
const NOT_EQUAL: u8 = 5;

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// It took all its steps, guessed too long in vain, or [`Memory::proceed`] ended it.
    Limit,
    /// It came to a system call that it cannot foresee, an exception, a spin loop or a very long copy.
    Stopped,
    /// The next instruction's address is unknown, or holds no code that can be read.
    Lost,
    /// It has no room for more stores.
    Full,
}

/// What a run did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The instructions that it interpreted.
    pub steps: u32,
    /// The branches that it guessed.
    pub guesses: u32,
    /// Why it ended.
    pub end: End,
    /// Where it ended.
    pub address: u64,
    /// Whether it computed with a vector register that it was not given.
    pub lacked_vectors: bool,
}

/// Holds what outlasts a run: decoded code, and which way branches go. It stays under 900 KiB.
pub struct Interpreter {
    blocks: Blocks,
    branches: Branches,
    shadow: Box<Shadow>,
}

impl Default for Interpreter {
    fn default() -> Self {
        Self { blocks: Blocks::new(), branches: Branches::new(), shadow: Box::new(Shadow::new()) }
    }
}

impl Interpreter {
    /// Forgets whatever was read as [constant](crate::Read::Constant). Call it when mappings change.
    pub fn forget_constants(&mut self) {
        self.blocks.clear();
        self.shadow.reset(false);
    }

    /// Interprets from `registers`, until the end of the block in which it takes `most_steps`.
    pub fn run(
        &mut self,
        registers: &Registers,
        memory: &mut dyn Memory,
        most_steps: u32,
    ) -> Outcome {
        self.run_then(registers, memory, most_steps, |_, outcome| outcome)
    }

    /// Runs, and shows the registers at the end and the memory at `address`: for tests.
    #[doc(hidden)]
    pub fn run_and_show(
        &mut self,
        registers: &Registers,
        memory: &mut dyn Memory,
        most_steps: u32,
        (address, bytes): (u64, &mut [Option<u8>]),
    ) -> (Outcome, Registers) {
        self.run_then(registers, memory, most_steps, |machine, outcome| {
            for (at, byte) in (address..).zip(bytes) {
                *byte = machine.load(Value::of(at), 1).get().map(|bits| bits as u8);
            }
            (outcome, Registers::of(&machine.cpu, outcome.address))
        })
    }

    fn run_then<T>(
        &mut self,
        registers: &Registers,
        memory: &mut dyn Memory,
        most_steps: u32,
        then: impl FnOnce(&mut Machine, Outcome) -> T,
    ) -> T {
        let Self { blocks, branches, shadow } = self;
        blocks.begin_run();
        shadow.reset(true);
        let mut machine = Machine {
            cpu: registers.to_cpu(),
            shadow,
            memory,
            steps: 0,
            trapped: false,
            lacked_vectors: false,
        };
        let outcome =
            interpret(&mut machine, blocks, branches, registers.ip, most_steps.min(u32::MAX / 2));
        then(&mut machine, outcome)
    }
}

fn interpret(
    machine: &mut Machine,
    blocks: &mut Blocks,
    branches: &mut Branches,
    mut address: u64,
    most_steps: u32,
) -> Outcome {
    let (mut guesses, mut check_at, mut far_reads) = (0, 0, machine.shadow.far_reads);
    let mut guesses_at_progress = 0;
    let end = loop {
        if machine.steps >= check_at || machine.shadow.far_reads != far_reads {
            if machine.steps >= most_steps || !machine.memory.proceed() {
                break End::Limit;
            }
            if machine.shadow.far_reads != far_reads {
                guesses_at_progress = guesses;
            } else if guesses - guesses_at_progress > MAX_IDLE_GUESSES {
                break End::Limit;
            }
            check_at = most_steps.min(machine.steps + CHECK_STEPS);
            far_reads = machine.shadow.far_reads;
        }
        let (ops, after) = blocks.at(machine, address);
        let Some((_, last)) = ops.last() else { break End::Lost };
        for (handler, op) in ops {
            handler(machine, op);
        }
        machine.steps += ops.len() as u32;
        if machine.trapped || last.kind == Kind::Stop {
            break End::Stopped;
        } else if machine.shadow.overflowed {
            break End::Full;
        }
        match follow(machine, branches, last, after, &mut guesses) {
            Some(next) => address = next,
            None => break End::Lost,
        }
    };
    if end == End::Lost && guesses > 0 {
        branches.doubt_last_guess();
    }
    Outcome { steps: machine.steps, guesses, end, address, lacked_vectors: machine.lacked_vectors }
}

/// Where the program goes after `op`, the last of a block that ends at `after`.
#[inline(always)]
fn follow(
    machine: &mut Machine,
    branches: &mut Branches,
    op: &Op,
    after: u64,
    guesses: &mut u32,
) -> Option<u64> {
    match op.kind {
        Kind::Branch => {
            let known = machine.cpu.flags.holds(op.aux);
            known.inspect(|&taken| branches.learn(after, taken));
            let taken = known.unwrap_or_else(|| {
                *guesses += 1;
                // Compilers put the likely case next, except at the foot of a loop.
                branches.guess(
                    after,
                    op.imm < after && op.aux == NOT_EQUAL,
                    machine.shadow.far_reads,
                    machine.steps,
                )
            });
            Some(if taken { op.imm } else { after })
        }
        Kind::Jump | Kind::Call => {
            let target = machine.get(op, op.a, 8).get();
            *guesses += u32::from(target.is_none());
            let target =
                if op.a == op::IMMEDIATE { target } else { branches.target(after, target) };
            match (op.kind, target) {
                (Kind::Call, Some(_)) => machine.push(Value::of(after)),
                (_, Some(_)) => {}
                // A function that has never been seen is stepped over. A jump is taken for a tail call.
                (kind, None) => {
                    machine.set_word(op::RAX, Value::UNKNOWN);
                    return if kind == Kind::Call { Some(after) } else { machine.pop().get() };
                }
            }
            target
        }
        Kind::Return => {
            let target = machine.pop();
            machine.set_word(op::RSP, machine.word(op::RSP).map(|top| top.wrapping_add(op.imm)));
            target.get()
        }
        _ => Some(after),
    }
}
