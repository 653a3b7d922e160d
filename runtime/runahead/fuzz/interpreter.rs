//! The entry point for libFuzzer.

#![no_main]

use farmem_runahead::{Interpreter, fuzzing};

libfuzzer_sys::fuzz_target!(|input: &[u8]| fuzzing::interpret(&mut Interpreter::default(), input));
