//! Decodes a code object's table of lines.

/// Where an instruction came from. Columns count bytes from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub line: i64,
    /// If they are known, and the expression lies in one line.
    pub columns: Option<(i64, i64)>,
}

/// In 3.10, pairs of a length in bytes and a step in lines.
pub fn in_pairs(table: &[u8], first_line: i64, instruction: u64) -> Option<Location> {
    let (mut line, mut end) = (first_line, 0);
    for &[bytes, step] in table.as_chunks().0 {
        // An instruction without a line is given that of the one before it.
        line += if step == 0x80 { 0 } else { step.cast_signed().into() };
        end += u64::from(bytes);
        if instruction < end / 2 {
            return Some(Location { line, columns: None });
        }
    }
    None
}

/// From 3.11, entries whose first byte gives their form and how many instructions they cover.
pub fn in_entries(table: &[u8], first_line: i64, instruction: u64) -> Option<Location> {
    let (mut bytes, mut line, mut end) = (table.iter().map(|&it| i64::from(it)), first_line, 0);
    loop {
        let first = bytes.next()?;
        let columns = match first >> 3 & 15 {
            form @ 0..=9 => {
                let second = bytes.next()?;
                let start = form * 8 + (second >> 4);
                Some((start, start + (second & 15)))
            }
            form @ 10..=12 => {
                line += form - 10;
                Some((bytes.next()?, bytes.next()?))
            }
            13 => {
                line += signed(number(&mut bytes)?);
                None
            }
            14 => {
                line += signed(number(&mut bytes)?);
                let [lines, start, end] = [(); 3].map(|()| number(&mut bytes));
                (lines? == 0 && start? > 0 && end? > 0).then_some((start? - 1, end? - 1))
            }
            _ => None,
        };
        end += (first & 7).cast_unsigned() + 1;
        if instruction < end {
            return Some(Location { line, columns });
        }
    }
}

/// Six bits to a byte, the lowest first; the seventh says that more follow.
fn number(bytes: &mut impl Iterator<Item = i64>) -> Option<i64> {
    let mut value = 0;
    for shift in (0..36).step_by(6) {
        let byte = bytes.next()?;
        value |= (byte & 63) << shift;
        if byte & 64 == 0 {
            return Some(value);
        }
    }
    None
}

fn signed(number: i64) -> i64 {
    if number & 1 == 1 { -(number >> 1) } else { number >> 1 }
}
