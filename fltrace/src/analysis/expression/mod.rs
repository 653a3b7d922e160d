//! Picks the address that a line of C, C++ or Rust touches, so that a hint can be pasted as it is.
//!
//! This reads text, not a syntax tree. It gives nothing rather than an expression that may have
//! side effects, since the hint evaluates it once more.

use std::ops::Range;

/// Functions with the positions of the argument written, the one read, and the length if any.
const BUFFER_FUNCTIONS: [(&str, usize, usize, usize); 12] = [
    ("read_volatile", 0, 0, 2),
    ("write_volatile", 0, 0, 2),
    ("memcpy", 0, 1, 2),
    ("memmove", 0, 1, 2),
    ("memset", 0, 0, 2),
    ("memchr", 0, 0, 2),
    ("read", 1, 1, 2),
    ("pread", 1, 1, 2),
    ("recv", 1, 1, 2),
    ("write", 1, 1, 2),
    ("pwrite", 1, 1, 2),
    ("send", 1, 1, 2),
];
/// Calls that are safe to repeat.
const PURE_CALLS: [&str; 10] =
    ["len", "size", "data", "add", "offset", "as_ptr", "as_mut_ptr", "cast", "min", "sizeof"];
const KEYWORDS: [&str; 6] = ["return", "if", "while", "in", "match", "else"];

#[derive(Debug, PartialEq, Eq)]
pub struct Target {
    pub address: String,
    pub size: Option<String>,
    /// Whether the line assigns to it, which a fault on the load of `+=` does not show.
    pub assigned: bool,
}

struct Access {
    span: Range<usize>,
    address: String,
}

impl Access {
    fn is_assigned(&self, code: &str) -> bool {
        let after = code[self.span.end..].trim_start();
        let operator = after.trim_start_matches(['+', '-', '*', '/', '%', '|', '&', '^']);
        (operator.starts_with('=') && !operator.starts_with("=="))
            || after.starts_with("++")
            || after.starts_with("--")
    }
}

/// What `line` touches. `column` counts from 1, and is zero if unknown.
pub fn target(line: &str, column: u32, write: bool) -> Option<Target> {
    let code = without_prose(line);
    let target = buffer_argument(&code, write).or_else(|| {
        let access = choose(&code, column as usize, write)?;
        Some(Target { assigned: access.is_assigned(&code), address: access.address, size: None })
    })?;
    (is_pure(&target.address) && target.size.as_deref().is_none_or(is_pure)).then_some(target)
}

/// The line in ASCII, with comments and the insides of strings blanked and every column in place.
fn without_prose(line: &str) -> String {
    let (bytes, mut closer) = (line.as_bytes(), None);
    let blank = |(at, &byte): (usize, &u8)| {
        let inside = closer.is_some();
        match closer {
            Some(b'"') if byte == b'"' && bytes[at - 1] != b'\\' => closer = None,
            Some(b'/') if bytes[..=at].ends_with(b"*/") => closer = None,
            None if byte == b'"' => closer = Some(b'"'),
            None if bytes[at..].starts_with(b"/*") => closer = Some(b'/'),
            None if bytes[at..].starts_with(b"//") => closer = Some(b'\n'),
            _ => {}
        }
        match (byte, inside || closer.is_some()) {
            (b'"', _) => '"',
            (_, true) => ' ',
            (0..128, _) => char::from(byte),
            _ => '$',
        }
    };
    bytes.iter().enumerate().map(blank).collect()
}

fn is_word(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '$')
}

/// Each character with the depth of brackets around it. A bracket is outside itself.
fn depths(code: &str) -> impl Iterator<Item = (usize, char, i32)> {
    code.char_indices().scan(0, |depth, (at, character)| {
        *depth -= i32::from(matches!(character, ')' | ']'));
        let here = *depth;
        *depth += i32::from(matches!(character, '(' | '['));
        Some((at, character, here))
    })
}

fn closing(code: &str, open: usize) -> Option<usize> {
    depths(&code[open..]).skip(1).find(|&(.., depth)| depth == 0).map(|(at, ..)| open + at)
}

fn buffer_argument(code: &str, write: bool) -> Option<Target> {
    BUFFER_FUNCTIONS.iter().find_map(|&(name, written, read, length)| {
        let call = format!("{name}(");
        let (start, _) = code
            .match_indices(&call)
            .find(|&(at, _)| !code[..at].ends_with(|c| is_word(c) || c == '.' || c == '>'))?;
        let open = start + name.len();
        let list = &code[open + 1..closing(code, open)?];
        let ends = depths(list)
            .filter(|&(_, character, depth)| character == ',' && depth == 0)
            .map(|(at, ..)| at);
        let arguments: Vec<_> = ends
            .chain([list.len()])
            .scan(0, |from, end| Some(list[std::mem::replace(from, end + 1)..end].trim()))
            .collect();
        let size = arguments.get(length).map(|&size| size.to_owned());
        let address =
            arguments.get(if write { written } else { read }).filter(|text| !text.is_empty())?;
        Some(Target { address: (*address).to_owned(), size, assigned: false })
    })
}

/// Every `a[i]`, `p->field` and `*p` on the line, and each of their parts that is one too.
fn accesses(code: &str) -> Vec<Access> {
    let starts = code.char_indices().filter(|&(at, character)| {
        let before = &code[..at];
        let continues = before.ends_with(|c| is_word(c) || c == '.')
            || before.ends_with("->")
            || before.ends_with("::");
        match character {
            '(' => is_operand_next(before),
            _ => is_word(character) && !character.is_ascii_digit() && !continues,
        }
    });
    starts.flat_map(|(start, _)| chain(code, start)).collect()
}

/// The accesses in the chain of fields, indexes and calls that begins with the name or bracket at `start`.
fn chain(code: &str, start: usize) -> Vec<Access> {
    let word_end =
        |from: usize| code[from..].find(|c| !is_word(c)).map_or(code.len(), |length| from + length);
    let place =
        |end: usize| Access { span: start..end, address: format!("&{}", &code[start..end]) };
    let (mut found, mut end) = (Vec::<Access>::new(), word_end(start));
    if KEYWORDS.contains(&&code[start..end]) {
        return found;
    }
    while let Some(next) = match code.as_bytes()[end..] {
        [b'[' | b'(', ..] => closing(code, end).map(|close| close + 1),
        [b'-', b'>', ..] | [b':', b':', ..] => Some(word_end(end + 2)),
        [b'.', letter, ..] if is_word(letter.into()) => Some(word_end(end + 1)),
        [letter, ..] if is_word(letter.into()) && code[..end].ends_with("*)") => {
            Some(word_end(end))
        }
        _ => None,
    } {
        let is_method = code[next..].starts_with('(');
        match code.as_bytes()[end] {
            b'[' => found.push(place(next)),
            b'-' if !is_method => found.push(place(next)),
            b'.' if !is_method && found.pop_if(|last| last.span.end == end).is_some() => {
                found.push(place(next))
            }
            b'.' if ["read", "write"]
                .iter()
                .any(|verb| code[end + 1..next].strip_prefix(verb) == Some("_volatile")) =>
            {
                found.push(Access { span: start..next, address: code[start..end].to_owned() });
            }
            _ => {}
        }
        end = next;
    }
    if let Some(before) = code[..start].strip_suffix('*').filter(|before| is_operand_next(before)) {
        let stepped = code[end..].starts_with("++") || code[end..].starts_with("--");
        found.push(Access {
            span: before.len()..end + 2 * usize::from(stepped),
            address: code[start..end].to_owned(),
        });
    }
    found
}

/// Whether a `*` after `before` dereferences, and a `(` groups or casts.
fn is_operand_next(before: &str) -> bool {
    let before = before.trim_end();
    let last_word = &before[before.trim_end_matches(is_word).len()..];
    KEYWORDS.contains(&last_word) || (last_word.is_empty() && !before.ends_with([')', ']']))
}

fn choose(code: &str, column: usize, write: bool) -> Option<Access> {
    let mut found = accesses(code);
    let narrowest = |found: &[Access], at: usize| {
        (0..found.len())
            .filter(|&index| found[index].span.contains(&at))
            .min_by_key(|&index| found[index].span.len())
    };
    let index = (found.iter().position(|access| access.is_assigned(code)).filter(|_| write))
        .or_else(|| narrowest(&found, column.checked_sub(1)?))
        .or_else(|| is_only_access(&found, code, column).then_some(0))?;
    Some(found.swap_remove(index))
}

/// Whether nothing else on the line can have faulted. A field can, through a reference, so a `*p`
/// is not taken for granted while the column is at one.
fn is_only_access(found: &[Access], code: &str, column: usize) -> bool {
    let [first, rest @ ..] = found else { return false };
    let at_column = column.checked_sub(1).and_then(|at| code.get(at..)).unwrap_or_default();
    let at_field = at_column.trim_start_matches(is_word).starts_with('.');
    let dereferences = code[first.span.start..].starts_with('*');
    rest.iter().all(|access| access.address == first.address) && !(at_field && dereferences)
}

fn is_pure(expression: &str) -> bool {
    let calls_only_pure = expression.match_indices('(').all(|(at, _)| {
        let name = expression[..at].trim_end().rsplit(|c| !is_word(c)).next().unwrap_or_default();
        let groups =
            is_operand_next(&expression[..at]) || expression[..at].trim_end().ends_with("*)");
        PURE_CALLS.contains(&name) || (name.is_empty() && groups)
    });
    calls_only_pure
        && !["++", "--", "=", "!(", ">(", "\"", "$", "{"]
            .iter()
            .any(|mark| expression.contains(mark))
}

#[cfg(test)]
mod tests;
