//! What a client says.

use super::{Problem, length, string};

/// Redis refuses longer strings too.
pub const MAX_BULK_BYTES: usize = 512 << 20;
const MAX_ARGUMENTS: usize = 1 << 20;
const MAX_REQUEST_BYTES: usize = 1 << 30;
const MAX_INLINE_BYTES: usize = 64 << 10;

/// The arguments of the first request in `input`, and the bytes that it takes.
pub fn parse(input: &[u8]) -> Result<(Vec<&[u8]>, usize), Problem> {
    if input.first() != Some(&b'*') {
        return parse_inline(input);
    }
    let mut rest = input;
    let count = length(&mut rest, b'*', MAX_ARGUMENTS)?;
    let mut arguments = Vec::with_capacity(count.min(16));
    for _ in 0..count {
        let bytes = length(&mut rest, b'$', MAX_BULK_BYTES)?;
        if input.len() - rest.len() + bytes > MAX_REQUEST_BYTES {
            return Err(Problem::Invalid("a request may have at most 1 GiB"));
        }
        arguments.push(string(&mut rest, bytes)?);
    }
    Ok((arguments, input.len() - rest.len()))
}

fn parse_inline(input: &[u8]) -> Result<(Vec<&[u8]>, usize), Problem> {
    let Some(end) = input.iter().take(MAX_INLINE_BYTES).position(|&byte| byte == b'\n') else {
        let too_long = input.len() >= MAX_INLINE_BYTES;
        return Err(if too_long {
            Problem::Invalid("too big inline request")
        } else {
            Problem::Incomplete
        });
    };
    let (mut rest, mut arguments) = (input[..end].trim_ascii_start(), Vec::new());
    while let Some((&first, after_first)) = rest.split_first() {
        let (argument, after) = if first == b'"' || first == b'\'' {
            let length = after_first.iter().position(|&byte| byte == first || byte == b'\\');
            let length = length.filter(|&length| after_first[length] == first);
            let length = length.ok_or(Problem::Invalid("unbalanced quotes, or an escape"))?;
            (&after_first[..length], &after_first[length + 1..])
        } else {
            rest.split_at(rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len()))
        };
        arguments.push(argument);
        rest = after.trim_ascii_start();
    }
    Ok((arguments, end + 1))
}
