//! What the pagers of a job say of their servers, added up.

use crate::programs::{Program, printable};
use farmem_settings::size;
use farmem_settings::status::{PoolStatus, Server, Status};
use farmem_store::SLAB_BYTES;
use serde_json::{Value, json};

/// A server's state, from the least to the most worth an operator's look.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
    /// No process of the job pages yet.
    Unused,
    Up,
    Drained,
    Draining,
    Down,
}

impl State {
    /// The state of the `index`th server of a pager.
    pub(crate) fn of(server: &Server, index: usize, pool: &PoolStatus) -> Self {
        match (pool.is_draining(index), server.slabs, server.up) {
            (true, 0, _) => Self::Drained,
            (_, _, false) => Self::Down,
            (true, ..) => Self::Draining,
            (false, ..) => Self::Up,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unused => "unused",
            Self::Up => "up",
            Self::Drained => "drained",
            Self::Draining => "draining",
            Self::Down => "down",
        }
    }

    /// Its name, which stands out if it is trouble.
    pub(crate) fn label(self) -> &'static str {
        if self == Self::Down { "DOWN" } else { self.name() }
    }
}

pub(crate) struct Row {
    pub(crate) url: String,
    pub(crate) state: State,
    pub(crate) slabs: u64,
}

#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) rows: Vec<Row>,
    pub(crate) replicas: u32,
    pub(crate) short_slabs: u64,
    pub(crate) draining_slabs: u64,
    /// The processes that have not answered.
    pub(crate) silent: Vec<u32>,
}

impl Survey {
    /// A program counts as silent until it reports `generation` of the job's list.
    pub(crate) fn of<'a>(programs: impl IntoIterator<Item = &'a Program>, generation: u64) -> Self {
        let mut survey = Self::default();
        for program in programs {
            let Some(status) = program.status.as_deref() else { continue };
            if status.pool().generation < generation {
                survey.silent.push(program.pid);
            }
            survey.add(status);
        }
        survey
    }

    fn add(&mut self, status: &Status) {
        let pool = status.pool();
        self.replicas = self.replicas.max(pool.replicas);
        self.short_slabs += u64::from(pool.short_slabs);
        self.draining_slabs += u64::from(pool.draining_slabs);
        for (index, server) in status.servers().iter().enumerate() {
            let (url, state) = (printable(&server.url), State::of(server, index, &pool));
            match self.rows.iter_mut().find(|row| row.url == url) {
                Some(row) => {
                    row.state = row.state.max(state);
                    row.slabs += u64::from(server.slabs);
                }
                None => self.rows.push(Row { url, state, slabs: server.slabs.into() }),
            }
        }
    }

    /// Whether the next server may be taken down: by any means with replicas, and by a drain without.
    pub(crate) fn is_safe(&self) -> bool {
        self.short_slabs == 0 && self.draining_slabs == 0 && self.silent.is_empty()
    }

    pub(crate) fn verdict(&self) -> String {
        if let Some(pid) = self.silent.first() {
            return format!("unsafe to take a server down: process {pid} has not answered");
        }
        verdict(self.replicas, self.short_slabs, self.draining_slabs)
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        let line = |state: &str, held: &str, url: &str| format!("{state:<8} {held:>10}  {url}");
        let rows =
            self.rows.iter().map(|row| line(row.state.label(), &slab_size(row.slabs), &row.url));
        [line("STATE", "HOLDS", "SERVER")].into_iter().chain(rows).chain([self.verdict()]).collect()
    }

    pub(crate) fn json(&self) -> Value {
        let bytes = |slabs| slabs * SLAB_BYTES as u64;
        let row = |it: &Row| json!({ "url": it.url, "state": it.state.name(), "held_bytes": bytes(it.slabs) });
        json!({
            "servers": self.rows.iter().map(row).collect::<Value>(),
            "replicas": self.replicas,
            "short_of_replicas_bytes": bytes(self.short_slabs),
            "draining_bytes": bytes(self.draining_slabs),
            "silent_pids": self.silent,
            "safe": self.is_safe(),
        })
    }

    /// The metrics, each with its meaning.
    pub(crate) fn gauges(&self) -> [(&'static str, &'static str, u64); 4] {
        let count = |state| self.rows.iter().filter(|row| row.state == state).count() as u64;
        [
            ("servers_up", "Servers that answer and stay.", count(State::Up)),
            (
                "servers_draining",
                "Servers that drain and still hold pages.",
                count(State::Draining),
            ),
            ("servers_down", "Servers that do not answer.", count(State::Down)),
            (
                "slabs_short_of_replicas",
                "Slabs with too few copies on servers that are up. Take no server down until it is 0.",
                self.short_slabs,
            ),
        ]
    }
}

/// Whether the next server may be taken down, in a line.
pub(crate) fn verdict(replicas: u32, short_slabs: u64, draining_slabs: u64) -> String {
    let unsafe_since =
        |slabs, why: &str| format!("unsafe to take a server down: {} {why}", slab_size(slabs));
    match (draining_slabs, short_slabs, replicas) {
        (1.., ..) => unsafe_since(draining_slabs, "still draining"),
        (_, 1.., ..=1) => unsafe_since(short_slabs, "out of reach"),
        (_, 1.., _) => unsafe_since(short_slabs, &format!("with fewer than {replicas} copies")),
        (.., ..=1) => "safe to drain a server, but not to kill one: each page has 1 copy".into(),
        _ => format!("safe to take a server down: each page has {replicas} copies"),
    }
}

fn slab_size(slabs: u64) -> String {
    size::display(slabs * SLAB_BYTES as u64)
}
