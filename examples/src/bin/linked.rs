//! A program that links the runtime, and so needs no launcher: `FARMEM_LOCAL=8M example-linked`.

use std::process::ExitCode;

use farmem_examples::{conclude, measure, tabulate};
use farmem_hints::hinted_chunks;

#[global_allocator]
static ALLOCATOR: farmem_interpose::Allocator = farmem_interpose::Allocator;

const COUNT: usize = 4 << 20;

fn main() -> ExitCode {
    let numbers = tabulate::<true, _>(COUNT, 0, |index| index);
    let sum: usize = measure(|| hinted_chunks(&numbers, 8192).flatten().sum());
    conclude(if sum == COUNT * (COUNT - 1) / 2 { Ok(()) } else { Err(format!("a sum of {sum}")) })
}
