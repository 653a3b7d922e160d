//! The limits that the kernel enforces: those of cgroups, and the machine's memory.

use crate::cgroup::{self, Cgroup, Place, Use};
use crate::files::{self, field};
use crate::{now_ms, unsigned};

/// How often cgroups are searched for a new limit, and this process for a move to another.
const SEARCH_PERIOD_MS: i64 = 200;

/// Where a job's limit comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// What the machine has available.
    Machine,
    /// The job's cgroup, or an ancestor of it.
    Cgroup,
    /// `--limit`, or `farmem budget`.
    User,
}

impl Source {
    pub(crate) fn from_number(number: i64) -> Self {
        [Self::Cgroup, Self::User]
            .into_iter()
            .find(|&it| it as i64 == number)
            .unwrap_or(Self::Machine)
    }

    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Machine => "machine",
            Self::Cgroup => "cgroup",
            Self::User => "user",
        }
    }

    /// Words that can follow the size of the limit.
    pub fn phrase(self) -> &'static str {
        match self {
            Self::Machine => "what the machine has available",
            Self::Cgroup => "set by the cgroup",
            Self::User => "set by --limit",
        }
    }
}

/// Reads the limits. It holds no descriptor.
#[derive(Default)]
pub struct Limits {
    membership: String,
    place: Option<Place>,
    limited: Vec<Cgroup>,
    searched_ms: Option<i64>,
}

/// The limits at one moment.
pub struct Reading {
    pub cgroups: Vec<Use>,
    /// Its `limit` is all of its memory.
    pub machine: Use,
}

impl Limits {
    /// `None` where there is no `/proc`, as after `chroot`.
    pub fn read(&mut self) -> Option<Reading> {
        if self.searched_ms.is_none_or(|then| now_ms() - then >= SEARCH_PERIOD_MS) {
            self.search();
        }
        let memory = files::read("/proc/meminfo")?;
        let (limit, available) = (field(&memory, "MemTotal")?, field(&memory, "MemAvailable")?);
        Some(Reading {
            cgroups: self.limited.iter().filter_map(Cgroup::read).collect(),
            machine: Use { limit, used: limit - available, ..Use::default() },
        })
    }

    /// How many processes of this one's cgroup the kernel has killed for memory.
    pub fn kills(&mut self) -> i64 {
        self.search();
        self.place.as_ref().and_then(Place::kills).unwrap_or(0)
    }

    fn search(&mut self) {
        self.searched_ms = Some(now_ms());
        let membership = files::read("/proc/self/cgroup").unwrap_or_default();
        if membership != self.membership {
            let mounts = files::read("/proc/self/mountinfo").unwrap_or_default();
            (self.place, self.membership) = (Place::find(&membership, &mounts), membership);
        }
        self.limited = self.place.as_ref().map(Place::limited).unwrap_or_default();
    }
}

impl Reading {
    /// The lowest limit of a cgroup, unless the machine has less memory than that.
    pub fn cgroup_limit(&self) -> Option<i64> {
        self.cgroups.iter().map(|it| it.limit).min().filter(|&limit| limit < self.machine.limit)
    }
}

/// The limit that a job would have if it started here and now, in bytes.
pub fn find_limit() -> Option<(u64, Source)> {
    let reading = Limits::default().read()?;
    Some(match reading.cgroup_limit() {
        Some(limit) => (unsigned(limit), Source::Cgroup),
        None => (unsigned(reading.machine.limit - reading.machine.used), Source::Machine),
    })
}

/// A number that tells this process's memory cgroup from others, or zero if it is unknown.
pub fn cgroup_hash() -> i64 {
    let text = files::read("/proc/self/cgroup").unwrap_or_default();
    let path = cgroup::membership(&text).map_or("", |(path, _)| path);
    path.bytes().fold(0, |hash, byte| (hash * 257 + i64::from(byte)) % ((1 << 47) - 115))
}
