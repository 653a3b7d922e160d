//! Reads the first page of a trace, and says what else a file is if it is none.

use farmem_fltrace_record::format::{Checksums, Header, MAGIC, VERSION};
use farmem_settings::Error;
use zerocopy::FromBytes;

pub const RECORD_AGAIN: &str = "make a trace with `fltrace record --local SIZE -o FILE -- COMMAND`";

/// The error for a file that begins with `start`, and is no trace of ours.
fn foreign(start: &[u8]) -> Error {
    let (what, fix) = match start {
        [] => ("it is empty", RECORD_AGAIN),
        [0x7f, b'E', b'L', b'F', ..] => ("it is a program", RECORD_AGAIN),
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => ("it is compressed", "unpack it first"),
        _ if start.starts_with(b"FMTRACE") => ("it is from `farmem tape record`", RECORD_AGAIN),
        _ if start.starts_with(b"FMTAPE") => ("it is from `farmem tape plan`", RECORD_AGAIN),
        _ => ("it does not start with FLTRACE", RECORD_AGAIN),
    };
    Error::new(format!("not an fltrace trace: {what}"), fix)
}

/// The header and the command line.
pub fn parse(page: &[u8]) -> Result<(Header, Vec<String>), Error> {
    if page.is_empty() || !MAGIC.starts_with(&page[..page.len().min(MAGIC.len())]) {
        return Err(foreign(page));
    }
    let (header, rest) = Header::read_from_prefix(page)
        .map_err(|_| Error::new("the trace is truncated inside its header", RECORD_AGAIN))?;
    if !(1..=VERSION).contains(&header.version) {
        let cause = format!(
            "the trace has format version {}, and this fltrace reads versions 1 to {VERSION}",
            header.version
        );
        return Err(Error::new(cause, "use the fltrace that recorded it, or a newer one"));
    }
    let command = &rest[..rest.len().min(header.command_bytes as usize)];
    let stored = page.get(Header::CHECKSUMS_OFFSET..).map(Checksums::read_from_bytes);
    // Version 1 has zeros there, unless the command line reaches so far.
    let is_checked = |stored: &Checksums| {
        header.version > 1
            || stored.fixed != 0 && size_of::<Header>() + command.len() <= Header::CHECKSUMS_OFFSET
    };
    if let Some(stored) = stored.and_then(Result::ok).filter(is_checked) {
        let right = header.checksums(command);
        if stored.fixed != right.fixed || header.duration_ns != 0 && stored.ending != right.ending {
            let fix = "copy it again as a binary file, or record again";
            return Err(Error::new("the trace is damaged: its header fails its checksum", fix));
        }
    }
    let words = command.split_inclusive(|&byte| byte == 0);
    let text =
        |word: &[u8]| String::from_utf8_lossy(word.strip_suffix(&[0]).unwrap_or(word)).into_owned();
    Ok((header, words.map(text).collect()))
}
