//! A program that links an allocator has one owner for each block, and its heap is paged.

use farmem_tests::{Compile, Counter, Run};

fn blocks_cross_and_page(allocator: &str, library: &str) {
    let flags = [allocator, library, "-O0", "-Wno-mismatched-new-delete"];
    let program = Run::new(Compile::new("linked_allocator.cc").flags(flags).build()).limit_s(60);
    assert_eq!(program.output().assert_success().text(), "ok\n");
    program.clone().local("16G").output().assert_success();
    // tcmalloc takes this much from `sbrk` before it reads its settings.
    let unmanaged_bytes = if allocator == "-DTCMALLOC" { 9 << 20 } else { 0 };
    let paged = program.local("8M").output_within_budget_plus(unmanaged_bytes);
    assert_eq!((&*paged.assert_paged().text(), &*paged.stderr), ("ok\n", ""));
    assert!(paged.stat(Counter::PeakFarBytes) > 20 << 20, "{:?}", paged.stats());
}

#[test]
fn jemalloc() {
    blocks_cross_and_page("-DJEMALLOC", "-l:libjemalloc.so.2");
}

#[test]
fn static_jemalloc() {
    blocks_cross_and_page("-DJEMALLOC", "-l:libjemalloc_pic.a");
}

#[test]
fn tcmalloc() {
    blocks_cross_and_page("-DTCMALLOC", "-l:libtcmalloc_minimal.so.4");
}

#[test]
fn static_tcmalloc() {
    blocks_cross_and_page("-DTCMALLOC", "-l:libtcmalloc_minimal.a");
}

#[test]
fn mimalloc() {
    blocks_cross_and_page("-DMIMALLOC", "-l:libmimalloc.so.2");
}
