//! Programs whose misses follow no pattern.

use farmem_tests::{Compile, Run, repository};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Program {
    Join,
    Graph,
    Tree,
    Frame,
    Lua,
    Luajit,
    Node,
    Java,
}

impl Program {
    /// The command at `scale` percent of its usual size, and a quarter of its memory in MiB.
    pub fn at(self, scale: u64) -> (Run, u64) {
        let source = |name| repository().join("bench/programs/irregular").join(name);
        let compiled = |name| Run::new(Compile::new(source(name)).flags(["-O3"]).build());
        let script = |interpreter, name| Run::new(interpreter).arg(source(name));
        let heap = format!("-Xms{}m", 4 * scale + 100);
        let (run, items, mib) = match self {
            Self::Join => (compiled("join.c"), 2_000_000, 240),
            Self::Graph => (compiled("graph.c"), 2_000_000, 256),
            Self::Tree => (compiled("tree.cc"), 1_200_000, 288),
            Self::Frame => (script("python3", "frame.py"), 8_000_000, 288),
            Self::Lua => (script("lua5.4", "records.lua"), 1_800_000, 288),
            Self::Luajit => (script("luajit", "records.lua"), 2_400_000, 256),
            Self::Node => (script("node", "records.js"), 2_000_000, 288),
            Self::Java => {
                let java = Run::new("java").args(["-XX:+UseSerialGC", "-Xmn8m", &heap]);
                (java.arg(source("Records.java")), 1_200_000, 400)
            }
        };
        let run = run.arg((items * scale / 100).to_string()).env("OPENBLAS_NUM_THREADS", "1");
        (run.limit_s(1800), (mib * scale / 400).max(8))
    }
}
