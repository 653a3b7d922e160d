//! The lines of `/proc/self/maps`.

use std::ops::Range;

/// One mapping.
#[derive(Debug, PartialEq)]
pub struct Line<'a> {
    pub range: Range<u64>,
    pub executable: bool,
    pub offset: u64,
    pub path: &'a [u8],
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let hex = |text: &str| u64::from_str_radix(text, 16).ok();
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        Some(Self {
            range: hex(start)?..hex(end)?,
            executable: fields.next()?.contains(&b'x'),
            offset: hex(str::from_utf8(fields.next()?).ok()?)?,
            path: fields.nth(2).unwrap_or_default().trim_ascii_start(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_paths_with_spaces_and_anonymous_mappings() {
        let file = Line::parse(b"1000-3000 r-xp 00002000 fe:00 77      /opt/my app/a.so").unwrap();
        assert_eq!(
            file,
            Line {
                range: 0x1000..0x3000,
                executable: true,
                offset: 0x2000,
                path: b"/opt/my app/a.so"
            }
        );
        let anonymous = Line::parse(b"1000-3000 rw-p 00000000 00:00 0 ").unwrap();
        assert!(anonymous.path.is_empty() && !anonymous.executable);
    }
}
