//! The settings that concern a whole job: its limit, and the tiers that its pages go to.

use crate::choices::{normalized, parse_switch};
use crate::settings::Variables;
use crate::{Error, parse_budget, size, var};
use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

/// The smallest limit that a job can run in.
const MIN_LIMIT_BYTES: u64 = 16 << 20;

/// How much memory all the processes of a job may use together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The limit of the job's cgroup, or else what the machine has available.
    Auto,
    /// This many bytes, if that is less than [`Auto`](Self::Auto).
    Bytes(u64),
    /// This many thousandths of the cgroup's limit, or else of the machine's memory.
    PerMille(u16),
}

impl FromStr for Limit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if normalized(text) == "auto" {
            return Ok(Self::Auto);
        }
        if let Some(number) = text.trim().strip_suffix('%') {
            let percent = number.trim().parse::<f64>().unwrap_or(0.0);
            let is_nearest = |&per_mille: &u16| f64::from(per_mille) == (percent * 10.0).round();
            return (1..=1000).find(is_nearest).map(Self::PerMille).ok_or_else(|| {
                Error::new(format!("{text:?} is not a share of memory"), "give 0.1% to 100%")
            });
        }
        match size::parse(text)? {
            bytes @ MIN_LIMIT_BYTES.. => Ok(Self::Bytes(bytes)),
            bytes => {
                let [given, least] = [bytes, MIN_LIMIT_BYTES].map(size::display);
                Err(Error::new(
                    format!("a limit of {given} is too small: the minimum is {least}"),
                    "give a size with a unit, such as 512M, or a share, such as 80%",
                ))
            }
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Auto => f.write_str("auto"),
            Self::Bytes(bytes) => f.write_str(&size::exact(bytes)),
            Self::PerMille(per_mille) => write!(f, "{}%", f64::from(per_mille) / 10.0),
        }
    }
}

/// Whether pages may go to a local disk, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Spill {
    /// Never.
    Off,
    /// To a directory of farmem's choice.
    Auto,
    /// To this directory.
    Directory(PathBuf),
}

impl From<OsString> for Spill {
    fn from(text: OsString) -> Self {
        match normalized(&text.to_string_lossy()).as_str() {
            "off" => Self::Off,
            "auto" => Self::Auto,
            _ => Self::Directory(text.into()),
        }
    }
}

/// How pages that leave are compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compress {
    /// By whichever method pays.
    Auto,
    /// With LZ4.
    Lz4,
    /// With zstd.
    Zstd,
    /// Not at all.
    Off,
}

impl FromStr for Compress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match normalized(text).as_str() {
            "auto" => Ok(Self::Auto),
            "lz4" => Ok(Self::Lz4),
            "zstd" => Ok(Self::Zstd),
            "off" => Ok(Self::Off),
            _ => Err(Error::new(
                format!("{text:?} is not a method of compression"),
                "use one of auto, lz4, zstd, off",
            )),
        }
    }
}

/// What [`Settings`](crate::Settings) leaves out. Defaults have been applied.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobSettings {
    /// The limit that the whole job shares. `None` under `--local` alone.
    pub limit: Option<Limit>,
    /// The budget of each process, if one was given.
    pub local_bytes: Option<u64>,
    /// The disk tier. By default it is on under a limit, and off otherwise.
    pub spill: Spill,
    /// The compressed tier. By default it is on under a limit, and off otherwise.
    pub compress: Compress,
    /// Whether shared memory may go to the disk tier's directory, where it is not encrypted.
    pub spill_shared: bool,
    /// Whether the pager may execute ahead of a blocked thread, to find its next misses.
    pub runahead: bool,
    /// Whether runahead may use `perf_event_open`.
    pub perf: bool,
    /// Whether a program that farmem cannot reach is refused, rather than run with a warning.
    pub strict: bool,
}

impl JobSettings {
    /// Reads this process's environment.
    pub fn from_env() -> Result<Self, Error> {
        Self::from_variables(|name| std::env::var_os(name))
    }

    /// Reads the variables that `lookup` gives.
    pub fn from_variables(lookup: impl Fn(&str) -> Option<OsString>) -> Result<Self, Error> {
        let variables = Variables(&lookup);
        let is_on = |name| variables.parsed(name, parse_switch).map(|on| on == Some(true));
        let limit = variables.parsed(var::LIMIT, str::parse)?;
        let (spill, compress) = match limit {
            Some(_) => (Spill::Auto, Compress::Auto),
            None => (Spill::Off, Compress::Off),
        };
        let spill = variables.get(var::SPILL).map_or(spill, Spill::from);
        Ok(Self {
            limit,
            local_bytes: variables.parsed(var::LOCAL, parse_budget)?,
            spill_shared: !is_on(var::NO_SPILL_SHARED)? && spill != Spill::Off,
            spill,
            compress: variables.parsed(var::COMPRESS, str::parse)?.unwrap_or(compress),
            runahead: !is_on(var::NO_RUNAHEAD)?,
            perf: !is_on(var::NO_PERF)?,
            strict: is_on(var::STRICT)?,
        })
    }
}
