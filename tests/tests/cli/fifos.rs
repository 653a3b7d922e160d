//! A named pipe in place of a file is refused, and not waited for.

use farmem_tests::{Run, binary, tempdir};

#[test]
fn a_fifo_is_refused_at_once() {
    let directory = tempdir().unwrap();
    Run::new("mkfifo").arg("pipe").dir(&directory).output().assert_success();
    let server = ["--listen", "127.0.0.1:0", "--capacity", "64M", "--key-file", "pipe"];
    for (command, arguments) in [("memserver", &server[..]), ("fltrace", &["report", "pipe"])] {
        let outcome =
            Run::new(binary(command)).args(arguments).dir(&directory).limit_s(20).output();
        assert!(!outcome.status.success() && outcome.stderr.contains("is a FIFO"), "{outcome}");
    }
}
