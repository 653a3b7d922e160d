//! The first bytes of a trace or a tape, and what they tell of a file that is neither.

const VERSION: u32 = 1;
pub const PREAMBLE_BYTES: usize = 12;

/// The two kinds of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Trace,
    Tape,
}

impl FileKind {
    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Trace => b"FMTRACE\n",
            Self::Tape => b"FMTAPE\r\n",
        }
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::Trace => "trace",
            Self::Tape => "tape",
        }
    }

    pub fn remake(self) -> &'static str {
        match self {
            Self::Trace => "make one with `farmem tape record -o TRACE -- COMMAND`",
            Self::Tape => "make one with `farmem tape plan TRACE --local SIZE -o TAPE`",
        }
    }

    pub fn preamble(self) -> Vec<u8> {
        [&self.magic()[..], &VERSION.to_le_bytes()].concat()
    }

    /// Why a file that begins with `start` is not of this kind, and the fix. A preamble that is
    /// only cut short passes.
    pub fn objection(self, start: &[u8]) -> Option<(String, String)> {
        let (noun, remake) = (self.noun(), self.remake());
        let other = if self == Self::Trace { Self::Tape } else { Self::Trace };
        let why = match start {
            [] => "is empty".into(),
            _ if self.preamble().starts_with(start) => return None,
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
                return Some(("is compressed".into(), "unpack it first".into()));
            }
            [magic @ .., a, b, c, d] if magic == self.magic() => {
                let version = u32::from_le_bytes([*a, *b, *c, *d]);
                let why = format!("has format version {version}, not {VERSION}");
                return Some((why, format!("upgrade farmem, or {remake}")));
            }
            _ if self.has_other_line_ends(start) => {
                let fix =
                    "copy it again as a binary file; in Git, mark it `binary` in .gitattributes";
                return Some(("has had its line ends changed".into(), fix.into()));
            }
            _ if start.starts_with(other.magic()) => format!("is a {}, not a {noun}", other.noun()),
            _ if start.starts_with(b"FLTRACE") => format!("is from fltrace, not a farmem {noun}"),
            _ => format!("is not a farmem {noun}"),
        };
        Some((why, remake.into()))
    }

    fn has_other_line_ends(self, start: &[u8]) -> bool {
        let after_name = start.strip_prefix(self.magic().trim_ascii_end());
        matches!(after_name, Some([b'\r' | b'\n', ..])) && !start.starts_with(self.magic())
    }
}
