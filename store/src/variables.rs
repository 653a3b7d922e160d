//! Settings from the environment.

#![forbid(unsafe_code)]

use crate::{Error, ErrorKind, Result};

pub(crate) fn variable<T>(
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>> {
    let Some(value) = std::env::var_os(name).filter(|value| !value.is_empty()) else {
        return Ok(None);
    };
    let refuse = || {
        Error::new(
            ErrorKind::Config,
            format!("{name} is {value:?}"),
            format!("set it to {expected}"),
        )
    };
    parse(value.to_string_lossy().trim()).map(Some).ok_or_else(refuse)
}

pub(crate) fn switch(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "on" | "yes" | "true" => Some(true),
        "0" | "off" | "no" | "false" => Some(false),
        _ => None,
    }
}
