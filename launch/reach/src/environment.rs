//! What a program's environment says about reach.

use crate::Obstacle;
use farmem_settings::var;

/// Parts of the file names of allocators: jemalloc, tcmalloc, mimalloc, snmalloc and the like.
const ALLOCATORS: [&str; 3] = ["malloc", "hoard", "scudo"];

const LEFT_OUT: Obstacle = Obstacle {
    what: "is started without farmem's variables",
    fix: "pass LD_PRELOAD and the FARMEM_* variables on to it",
};
const ALLOCATOR_FIRST: Obstacle = Obstacle {
    what: "has another allocator preloaded first",
    fix: "put that allocator after libfarmem.so in LD_PRELOAD, where it is used and paged",
};

/// The variables that matter here.
#[derive(Clone, Copy, Debug, Default)]
pub struct Environment<'a> {
    preload: &'a [u8],
    has_budget: bool,
    /// `PATH`.
    pub search: Option<&'a [u8]>,
}

impl<'a> Environment<'a> {
    /// Reads entries of the form `NAME=value`.
    pub fn new(entries: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut found = Self::default();
        for entry in entries {
            let value = |name: &str| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=");
            // The loader takes the last entry of a name, and `getenv` the first.
            found.preload = value("LD_PRELOAD").unwrap_or(found.preload);
            found.search = found.search.or(value("PATH"));
            found.has_budget |=
                value(var::LOCAL).or(value(var::LIMIT)).is_some_and(|size| !size.is_empty());
        }
        found
    }

    /// Whether a program that gets this environment is a part of a run.
    pub fn has_farmem(&self) -> bool {
        self.obstacle() != Some(LEFT_OUT)
    }

    /// What would keep any program with this environment out of reach.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let libraries = self.preload.split(|byte| b": ".contains(byte));
        let mut obstacle = None;
        for name in libraries.filter_map(|path| path.rsplit(|&byte| byte == b'/').next()) {
            let has = |part: &str| name.windows(part.len()).any(|it| it == part.as_bytes());
            if has("libfarmem") && self.has_budget {
                return obstacle;
            } else if ALLOCATORS.into_iter().any(has) {
                obstacle = Some(ALLOCATOR_FIRST);
            }
        }
        Some(LEFT_OUT)
    }
}
