//! Settings whose values are names.

use crate::Error;
use std::fmt;
use std::str::FromStr;

/// How reclaim picks the pages that leave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// The oldest first.
    Fifo,
    /// The oldest first, sparing once a page that was used since.
    #[default]
    SecondChance,
    /// The least recently used first, approximated by several lists.
    Lru,
    /// By the eviction priority that hints give.
    Priority,
}

impl Policy {
    /// Every policy.
    pub const ALL: [Self; 4] = [Self::Fifo, Self::SecondChance, Self::Lru, Self::Priority];

    /// The name that users type.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fifo => "fifo",
            Self::SecondChance => "second-chance",
            Self::Lru => "lru",
            Self::Priority => "priority",
        }
    }
}

impl FromStr for Policy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let name = normalized(text);
        Self::ALL.into_iter().find(|policy| policy.name() == name).ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            Error::new(format!("{text:?} is not a policy"), format!("use one of {names}"))
        })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The fast paths that are switched off, so that their fallbacks run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Disabled {
    /// `move`: `UFFDIO_MOVE`.
    pub move_pages: bool,
    /// `process-madvise`: vectorized unmap.
    pub process_madvise: bool,
    /// `writeprotectv`: vectorized write-protect.
    pub writeprotectv: bool,
    /// `companion`: serving a fault on the faulter's CPU.
    pub companion: bool,
    /// `recycle`: reusing the frames of evicted pages.
    pub recycle: bool,
    /// `pointers`: reading ahead by the addresses in the program's arrays.
    pub pointers: bool,
}

impl FromStr for Disabled {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut disabled = Self::default();
        for name in text.split(',').map(normalized) {
            match name.as_str() {
                "" => {}
                "move" => disabled.move_pages = true,
                "process-madvise" => disabled.process_madvise = true,
                "writeprotectv" => disabled.writeprotectv = true,
                "companion" => disabled.companion = true,
                "recycle" => disabled.recycle = true,
                "pointers" => disabled.pointers = true,
                _ => {
                    return Err(Error::new(
                        format!("{name:?} is not a fast path"),
                        "list any of move, process-madvise, writeprotectv, companion, recycle, pointers",
                    ));
                }
            }
        }
        Ok(disabled)
    }
}

/// Reads `1` or `0`, or a word for either.
pub fn parse_switch(text: &str) -> Result<bool, Error> {
    match normalized(text).as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err(Error::new(format!("{text:?} is neither on nor off"), "use 1 or 0")),
    }
}

pub(crate) fn normalized(name: &str) -> String {
    name.trim().to_ascii_lowercase().replace('_', "-")
}
