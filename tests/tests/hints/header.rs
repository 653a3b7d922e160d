//! `farmem.h` in every language and kind of binary.

use farmem_tests::{Compile, Memserver, Run, repository, tempdir};

const STRICT: [&str; 5] = ["-pedantic", "-Wshadow", "-Wconversion", "-Wundef", "-rdynamic"];

fn assert_prints(run: Run, expected: &str) {
    assert_eq!(run.output().assert_success().text(), expected);
}

#[test]
fn every_form_works_as_c11() {
    for level in ["-O0", "-O3"] {
        let program = Compile::new("hint_forms.c").flags(STRICT).flags(["-std=c11", level]);
        assert_prints(Run::new(program.build()), "ok\n");
    }
}

#[test]
fn every_form_works_as_cpp17() {
    let directory = tempdir().expect("a directory");
    let (source, program) =
        (repository().join("tests/programs/hint_forms.c"), directory.path().join("forms"));
    for level in ["-O0", "-O3"] {
        let compile = Run::new("c++").args(["-x", "c++", "-std=c++17", level]).args(STRICT);
        let compile = compile.args(["-Wall", "-Wextra", "-Werror", "-Wold-style-cast", "-I"]);
        let compile = compile.arg(repository().join("hints/include")).arg(&source);
        compile.arg("-o").arg(&program).output().assert_success();
        assert_prints(Run::new(&program), "ok\n");
    }
}

#[test]
fn spans_and_containers_are_hinted() {
    let server = Memserver::start("1G");
    for standard in ["-std=c++17", "-std=c++20"] {
        let program = Compile::new("hint_containers.cc").flags(STRICT);
        let run = Run::new(program.flags([standard, "-Wold-style-cast"]).build());
        assert_prints(run.clone(), "no runtime\n");
        assert_prints(run.local("8M").server(server.url()), "hinted\n");
    }
}

#[test]
fn the_runtime_is_found_from_any_executable() {
    let kinds: [&[&str]; 4] = [
        &["-fPIE", "-pie"],
        &["-fno-pie", "-no-pie"],
        &["-fno-pie", "-no-pie", "-O0"],
        &["-flto", "-ffunction-sections", "-fvisibility=hidden", "-Wl,--gc-sections", "-s"],
    ];
    for flags in kinds {
        let run = Run::new(Compile::new("hint_linking.c").flags(flags).build());
        assert_prints(run.clone(), "no runtime\n");
        assert_prints(run.local("4M"), "hinted\n");
    }
    let linked_statically = Compile::new("hint_linking.c").flags(["-static"]).build();
    assert_prints(Run::new(linked_statically), "no runtime\n");
}

#[test]
fn the_runtime_is_found_from_a_shared_library() {
    let library = Compile::new("hint_linking.c").flags(["-DLIBRARY", "-shared", "-fPIC"]).build();
    let load = Run::new("python3").args(["-c", "import ctypes, sys; ctypes.CDLL(sys.argv[1])"]);
    assert_prints(load.clone().arg(&library), "no runtime\n");
    assert_prints(load.arg(&library).local("8M"), "hinted\n");
}
