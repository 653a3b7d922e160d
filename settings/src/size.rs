//! Sizes as people type them. Every unit is binary, as in Docker and systemd.

use crate::Error;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
/// Later digits of a fraction are worth less than a byte, whatever the unit.
const FRACTION_DIGITS: usize = 19;

/// Reads `512M`, `512mb`, `512Mi`, `512 MiB`, `0.5G` or a bare number of bytes.
///
/// ```
/// assert_eq!(farmem_settings::size::parse("0.5G"), Ok(512 << 20));
/// ```
pub fn parse(text: &str) -> Result<u64, Error> {
    let refuse = |why: &str| {
        Error::new(
            format!("{text:?} is not a size: {why}"),
            "write a number and a unit, such as 512M, 512MiB or 0.5G",
        )
    };
    let trimmed = text.trim();
    let number_len = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = trimmed.split_at(number_len.unwrap_or(trimmed.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.len() + fraction.len() == 0 || fraction.contains('.') {
        return Err(refuse("it must start with a number"));
    }
    if unit.starts_with(',') {
        return Err(refuse("a comma is ambiguous, so use a point for decimals"));
    }
    let scale = unit_bytes(unit.trim_start())
        .ok_or_else(|| refuse("the unit must be K, M, G, T, P or E"))?;
    if scale == 1 && fraction.bytes().any(|digit| digit != b'0') {
        return Err(refuse("a fraction needs a unit"));
    }
    scaled(whole, fraction, scale).ok_or_else(|| refuse("it is too large"))
}

fn unit_bytes(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_lowercase();
    if matches!(unit.as_str(), "" | "b" | "bytes") {
        return Some(1);
    }
    let (letter, suffix) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(letter)? + 1;
    matches!(suffix, "" | "b" | "i" | "ib").then_some(1 << (10 * power))
}

fn scaled(whole: &str, fraction: &str, scale: u128) -> Option<u64> {
    let value = |digits: &str| if digits.is_empty() { Some(0) } else { digits.parse().ok() };
    let fraction = &fraction[..fraction.len().min(FRACTION_DIGITS)];
    let part = value(fraction)? * scale / 10u128.pow(fraction.len().try_into().ok()?);
    scale.checked_mul(value(whole)?)?.checked_add(part)?.try_into().ok()
}

/// Writes a size for people, to one decimal: `512 MiB`, `1.5 GiB`.
pub fn display(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let scale = 1u128 << (10 * power);
    let tenths = (u128::from(bytes) * 10 + scale / 2) / scale;
    let unit = UNITS[power as usize];
    match tenths % 10 {
        0 => format!("{} {unit}", tenths / 10),
        tenth => format!("{}.{tenth} {unit}", tenths / 10),
    }
}

/// Writes a size in the shortest form that [`parse`] reads back exactly: `512M`, `4097`.
pub fn exact(bytes: u64) -> String {
    match if bytes == 0 { 0 } else { bytes.trailing_zeros() / 10 } {
        0 => bytes.to_string(),
        power => format!("{}{}", bytes >> (10 * power), &UNITS[power as usize][..1]),
    }
}
