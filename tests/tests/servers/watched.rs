//! A server whose log and metrics a test reads.

use farmem_tests::{Memserver, wait_for};
use serde_json::Value;
use std::io::{Read, Write};

pub struct Watched(pub Memserver);

impl Watched {
    pub fn start(flags: &[&str]) -> Self {
        let usual = ["--capacity", "256M", "--metrics", "127.0.0.1:0"];
        Self(Memserver::start_at("127.0.0.1:0", [&usual, flags].concat()))
    }

    pub fn log(&self) -> Vec<Value> {
        let log = self.0.process.stderr();
        log.split_inclusive('\n')
            .filter(|it| it.ends_with('\n'))
            .map(|it| it.parse().unwrap())
            .collect()
    }

    pub fn metrics_address(&self) -> String {
        let started = wait_for("the first log line", || self.log().first().cloned());
        started["metrics"].as_str().unwrap().into()
    }

    pub fn get(&self, path: &str) -> String {
        let mut stream = std::net::TcpStream::connect(self.metrics_address()).unwrap();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    pub fn await_metric(&self, line: &str) {
        wait_for(line, || {
            self.get("/metrics").contains(&format!("\nmemserver_{line}\n")).then_some(())
        });
    }
}
