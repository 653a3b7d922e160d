use farmem_tests::{Compile, Memserver, Run, bin_dir, repository};

#[test]
fn a_c_program_uses_every_function() {
    let (root, libraries) = (repository().join("sidecar"), bin_dir().display().to_string());
    let program = Compile::new(root.join("tests/library/c_api.c"))
        .flags([format!("-I{}", root.join("include").display()), format!("-L{libraries}")])
        .flags([format!("-Wl,-rpath,{libraries}"), "-lfarmem_sidecar".into()])
        .build();
    let server = Memserver::start("64M");
    assert_eq!(Run::new(program).arg(server.url()).output().assert_success().text(), "ok\n");
}
