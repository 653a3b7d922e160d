//! The entry point for libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| farmem_memserver::fuzzing::both_ends(input));
