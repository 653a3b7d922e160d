//! Splits a RESP request into its arguments.

const MAX_BULK_BYTES: usize = 512 << 20;
const MAX_ARGUMENTS: usize = 1 << 20;
const MAX_REQUEST_BYTES: usize = 1 << 30;
const MAX_INLINE_BYTES: usize = 64 << 10;
const MAX_DIGITS: usize = 20;

/// Why there is no request yet.
#[derive(Debug, PartialEq, Eq)]
pub enum Problem {
    /// More bytes are needed.
    Incomplete,
    /// No further bytes could make it valid.
    Invalid(&'static str),
}

/// The arguments of the first request in `input`, and the bytes that it takes.
pub fn parse(input: &[u8]) -> Result<(Vec<&[u8]>, usize), Problem> {
    if input.first() != Some(&b'*') {
        return parse_inline(input);
    }
    let mut rest = &input[1..];
    let count = number(&mut rest, MAX_ARGUMENTS, "invalid multibulk length")?;
    let mut arguments = Vec::with_capacity(count.min(16));
    for _ in 0..count {
        expect(&mut rest, b"$", "expected '$'")?;
        let length = number(&mut rest, MAX_BULK_BYTES, "invalid bulk length")?;
        if input.len() - rest.len() + length > MAX_REQUEST_BYTES {
            return Err(Problem::Invalid("a request may have at most 1 GiB"));
        }
        arguments.push(rest.split_off(..length).ok_or(Problem::Incomplete)?);
        expect(&mut rest, b"\r\n", "expected the end of the bulk string")?;
    }
    Ok((arguments, input.len() - rest.len()))
}

fn expect(rest: &mut &[u8], bytes: &[u8], complaint: &'static str) -> Result<(), Problem> {
    let next = rest.split_off(..bytes.len()).ok_or(Problem::Incomplete)?;
    if next == bytes { Ok(()) } else { Err(Problem::Invalid(complaint)) }
}

fn number(rest: &mut &[u8], most: usize, complaint: &'static str) -> Result<usize, Problem> {
    let digits = rest.iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
    let add = |sum: usize, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    let number = rest[..digits].iter().fold(0, add);
    *rest = &rest[digits..];
    expect(rest, b"\r\n", complaint)?;
    if digits > 0 && number <= most { Ok(number) } else { Err(Problem::Invalid(complaint)) }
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
