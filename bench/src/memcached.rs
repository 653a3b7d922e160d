//! A memcached server under the load of `bench/programs/zipf.c`.

use crate::Figures;
use farmem_tests::{Compile, Run, Running, repository, wait_for_port};

/// What `example-memcached` needs for each of that load's keys, with its share of the index.
pub const BYTES_A_KEY: u64 = 600;

const LIMIT_S: u64 = 1800;

/// Starts `server`, which listens on `port`, and runs the load. Gives the client's figures, and the
/// server, which is still running.
pub fn drive(server: &Run, port: u16, keys: u64, requests: u64) -> (Figures, Running) {
    let client = Compile::new(repository().join("bench/programs/zipf.c")).flags(["-lm"]).build();
    let server = server.clone().limit_s(LIMIT_S).spawn();
    wait_for_port(port);
    let arguments = [port.into(), keys, requests].map(|number: u64| number.to_string());
    (Figures::of(&Run::new(client).args(arguments).limit_s(LIMIT_S)), server)
}
