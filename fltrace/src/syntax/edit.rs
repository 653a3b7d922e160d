//! Writes hints into a source file, in its own indentation and line ends. No other byte changes.

use std::cmp::Reverse;
use std::ops::Range;

use super::{Language, Parsed, Spot, c};

/// A hint's statement, or its iterator, and where that goes.
pub type Insertion<'a> = (&'a Spot, &'a str);

struct Edit {
    replaced: Range<usize>,
    /// Orders the edits at one offset: inner braces close first, and then outer ones open.
    order: (bool, Reverse<usize>),
    text: String,
}

/// Whole lines of a file, before and after some hints.
#[derive(Debug)]
pub struct Change {
    pub line: u32,
    pub before: Vec<String>,
    pub after: Vec<String>,
}

impl Parsed {
    /// The file with `hints`, and with the header that they need.
    pub fn with_hints(&self, hints: &[Insertion]) -> Vec<u8> {
        let mut edits = self.edits(hints);
        let starts = edits.iter().map(|edit| edit.replaced.start);
        let includes: Vec<_> = match self.language {
            Language::Rust => Vec::new(),
            _ => c::include_offsets(self, starts),
        };
        for at in includes {
            let (end, begins) = (self.line_end(at), self.begins_line(at));
            let text = format!("{}#include <farmem.h>{end}", if begins { "" } else { end });
            let at = if begins { self.line_start(at) } else { at };
            edits.push(Edit { replaced: at..at, order: (false, Reverse(usize::MAX)), text });
        }
        self.edited(0..self.bytes.len(), edits)
    }

    /// The lines that `hints` change.
    pub fn change(&self, hints: &[Insertion]) -> Option<Change> {
        let edits = self.edits(hints);
        let line = self.line_at(edits.iter().map(|edit| edit.replaced.start).min()?);
        let last = self.line_at(edits.iter().map(|edit| edit.replaced.end).max()?);
        let span = self.line(line)?.start..self.line(last)?.end;
        let lines = |bytes: &[u8]| String::from_utf8_lossy(bytes).lines().map(Into::into).collect();
        let before = lines(&self.bytes[span.clone()]);
        Some(Change { line, before, after: lines(&self.edited(span, edits)) })
    }

    /// Whether a hint at `spot` is the same as one on a line of its own above `line`.
    pub fn is_above(&self, spot: &Spot, line: u32) -> bool {
        matches!(*spot, Spot::Before(at) if self.line_at(at) == line && self.begins_line(at))
    }

    /// Whether the lines just before `spot` hint `address`.
    pub fn is_hinted(&self, spot: &Spot, address: &str) -> bool {
        let Spot::Before(at) = *spot else { return false };
        let start = self.line(self.line_at(at).saturating_sub(2).max(1)).map_or(at, |it| it.start);
        self.text[start..at].split("hint_fault").skip(1).any(|call| {
            let rest = call.trim_start_matches(['!', '(']).strip_prefix(address);
            rest.is_some_and(|rest| rest.starts_with([',', ')']))
        })
    }

    fn edited(&self, span: Range<usize>, mut edits: Vec<Edit>) -> Vec<u8> {
        edits.sort_by_key(|edit| (edit.replaced.start, edit.order));
        let (mut bytes, mut done) = (Vec::new(), span.start);
        for edit in edits {
            bytes.extend(&self.bytes[done..edit.replaced.start.max(done)]);
            bytes.extend(edit.text.as_bytes());
            done = done.max(edit.replaced.end);
        }
        bytes.extend(&self.bytes[done..span.end]);
        bytes
    }

    fn edits(&self, hints: &[Insertion]) -> Vec<Edit> {
        let mut spots: Vec<(&Spot, Vec<&str>)> = Vec::new();
        for &(spot, text) in hints {
            match spots.iter_mut().find(|known| known.0 == spot) {
                Some((_, texts)) if texts.contains(&text) => {}
                Some((_, texts)) => texts.push(text),
                None => spots.push((spot, vec![text])),
            }
        }
        spots.into_iter().flat_map(|(spot, texts)| self.edits_at(spot, &texts)).collect()
    }

    fn edits_at(&self, spot: &Spot, texts: &[&str]) -> Vec<Edit> {
        let open = |at: usize, length: usize, text: String| Edit {
            replaced: at..at,
            order: (true, Reverse(length)),
            text,
        };
        let before = |at: usize| {
            let gap = if self.begins_line(at) { self.new_line(at) } else { " ".into() };
            open(at, usize::MAX, texts.join(&gap) + &gap)
        };
        match spot {
            Spot::Before(at) => vec![before(*at)],
            Spot::Head(at) => {
                vec![open(*at, 0, format!("__extension__({{ {} }}), ", texts.join(" ")))]
            }
            Spot::Iterator(span) => {
                vec![Edit { replaced: span.clone(), ..open(span.start, 0, texts[0].into()) }]
            }
            Spot::Braced { body, after } => {
                let close = |at: usize, text: String| Edit {
                    replaced: at..at,
                    order: (false, Reverse(body.start)),
                    text,
                };
                match after.filter(|_| self.begins_line(body.start)) {
                    Some(after) => vec![
                        open(after, 0, " {".into()),
                        before(body.start),
                        close(self.after_comment(body.end), self.new_line(after) + "}"),
                    ],
                    None => vec![
                        open(body.start, body.len(), format!("{{ {} ", texts.join(" "))),
                        close(body.end, " }".into()),
                    ],
                }
            }
        }
    }

    /// The end of the line if only a comment follows `offset` there, and else `offset`.
    fn after_comment(&self, offset: usize) -> usize {
        let line = self.text[offset..].lines().next().unwrap_or_default();
        let rest = line.trim();
        let is_comment = rest.starts_with("//") && !rest.ends_with('\\')
            || rest.starts_with("/*") && rest.find("*/") == Some(rest.len() - 2);
        if is_comment { offset + line.len() } else { offset }
    }

    /// A line end, and the indentation of the line at `offset`.
    fn new_line(&self, offset: usize) -> String {
        let line = &self.text[self.line_start(offset)..];
        let indent = &line[..line.len() - line.trim_start_matches([' ', '\t']).len()];
        format!("{}{indent}", self.line_end(offset))
    }

    /// How the line at `offset` ends, or for the last line the one before it.
    fn line_end(&self, offset: usize) -> &'static str {
        let end = self.text[offset..].find('\n').map(|end| offset + end).or(self.text.rfind('\n'));
        if end.is_some_and(|end| self.text[..end].ends_with('\r')) { "\r\n" } else { "\n" }
    }
}
