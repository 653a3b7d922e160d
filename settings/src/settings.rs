//! The settings of a run, read from the `FARMEM_*` variables.

use crate::choices::parse_switch;
use crate::{Disabled, Error, MIN_LOCAL_BYTES, NO_BUDGET_BYTES, Policy, size, var};
use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;

const LRU_LISTS: RangeInclusive<u8> = 2..=8;
const DEFAULT_LRU_LISTS: u8 = 4;

/// How a program is to be run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The budget of local memory of each process, at least [`MIN_LOCAL_BYTES`]. It is
    /// [`NO_BUDGET_BYTES`] in a job that has only a shared limit.
    pub local_bytes: u64,
    /// Server URLs. None means the embedded store.
    pub servers: Vec<String>,
    /// How many servers hold each page.
    pub replicas: u32,
    /// The file with the secret that the servers share.
    pub key_file: Option<PathBuf>,
    /// The reclaim policy.
    pub policy: Policy,
    /// How many lists [`Policy::Lru`] keeps, from 2 to 8.
    pub lru_lists: u8,
    /// Whether adaptive read-ahead is on.
    pub readahead: bool,
    /// Whether fresh memory is mapped before its first touch.
    pub prefault: bool,
    /// Whether the pager starts while the program still fits, so that its budget can be changed.
    pub resizable: bool,
    /// The tape to prefetch from.
    pub tape: Option<PathBuf>,
    /// The statistics file.
    pub stats: Option<PathBuf>,
    /// The fast paths that are switched off.
    pub disabled: Disabled,
}

impl Settings {
    /// Reads this process's environment. `None` means that neither budget nor limit is set.
    pub fn from_env() -> Result<Option<Self>, Error> {
        Self::from_variables(|name| std::env::var_os(name))
    }

    /// Reads the variables that `lookup` gives. `None` means that neither budget nor limit is set.
    pub fn from_variables(
        lookup: impl Fn(&str) -> Option<OsString>,
    ) -> Result<Option<Self>, Error> {
        let variables = Variables(&lookup);
        let under_a_limit = variables.get(var::LIMIT).map(|_| NO_BUDGET_BYTES);
        let Some(local_bytes) = variables.parsed(var::LOCAL, parse_budget)?.or(under_a_limit)
        else {
            return Ok(None);
        };
        Ok(Some(Self {
            local_bytes,
            servers: variables.parsed(var::SERVER, parse_servers)?.unwrap_or_default(),
            replicas: variables.parsed(var::REPLICAS, parse_replicas)?.unwrap_or(1),
            key_file: variables.path(var::KEY_FILE),
            policy: variables.parsed(var::POLICY, str::parse)?.unwrap_or_default(),
            lru_lists: variables.parsed(var::LRU_LISTS, parse_lists)?.unwrap_or(DEFAULT_LRU_LISTS),
            readahead: !variables.parsed(var::NO_READAHEAD, parse_switch)?.unwrap_or(false),
            prefault: variables.parsed(var::PREFAULT, parse_switch)?.unwrap_or(false),
            resizable: variables.parsed(var::RESIZABLE, parse_switch)?.unwrap_or(false),
            tape: variables.path(var::TAPE),
            stats: variables.path(var::STATS),
            disabled: variables.parsed(var::DISABLE, str::parse)?.unwrap_or_default(),
        }))
    }
}

/// Reads a size that is large enough to run in.
pub fn parse_budget(text: &str) -> Result<u64, Error> {
    let bytes = size::parse(text)?;
    if bytes >= MIN_LOCAL_BYTES {
        return Ok(bytes);
    }
    let (given, minimum) = (size::display(bytes), size::display(MIN_LOCAL_BYTES));
    let mut fix = format!("give at least {}", size::exact(MIN_LOCAL_BYTES));
    if text.trim().parse::<u64>().is_ok() {
        fix.push_str("; a number without a unit is bytes");
    }
    Err(Error::new(format!("a budget of {given} is too small: the minimum is {minimum}"), fix))
}

fn parse_replicas(text: &str) -> Result<u32, Error> {
    text.trim().parse().ok().filter(|&count| count > 0).ok_or_else(|| {
        let cause = format!("{text:?} is not a number of copies");
        Error::new(cause, "give a whole number from 1 to the number of servers")
    })
}

fn parse_lists(text: &str) -> Result<u8, Error> {
    text.trim().parse().ok().filter(|count| LRU_LISTS.contains(count)).ok_or_else(|| {
        let fix = format!("give a whole number from {} to {}", LRU_LISTS.start(), LRU_LISTS.end());
        Error::new(format!("{text:?} is not a number of lists"), fix)
    })
}

fn parse_servers(list: &str) -> Result<Vec<String>, Error> {
    // The commas before the path of a Sentinel URL separate its addresses.
    let lacks_path = |url: &str| {
        let rest = url.split_once("+sentinel://").and_then(|(_, rest)| rest.rsplit('@').next());
        rest.is_some_and(|place| !place.contains('/'))
    };
    let mut urls = Vec::<String>::new();
    for part in list.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        match urls.last_mut() {
            Some(url) if lacks_path(url) && !part.contains("://") => url.extend([",", part]),
            _ => urls.push(part.into()),
        }
    }
    if urls.is_empty() && list.contains(',') {
        return Err(Error::new("the list names no server", "give a URL, or unset the variable"));
    }
    Ok(urls)
}

pub(crate) struct Variables<'a>(pub(crate) &'a dyn Fn(&str) -> Option<OsString>);

impl Variables<'_> {
    pub(crate) fn get(&self, name: &str) -> Option<OsString> {
        self.0(name).filter(|value| !value.is_empty())
    }

    fn path(&self, name: &str) -> Option<PathBuf> {
        self.get(name).map(PathBuf::from)
    }

    pub(crate) fn parsed<T>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let parsed = self.get(name).map(|value| parse(&value.to_string_lossy()));
        parsed.transpose().map_err(|error| error.in_setting(name))
    }
}
