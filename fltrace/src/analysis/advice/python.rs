//! Advice for a line of Python. It is in words, since a name may stand for any kind of object.

use crate::analysis::{Pattern, Resolved};
use crate::symbols::{Frame, Origin};
use crate::trace::Kind;

/// Parts of the names of the interpreter's functions, and of its modules, that work on buffers.
const BUFFER_CODE: [&str; 9] = [
    "bytearray",
    "bytes_",
    "memory_",
    "array_",
    "array.cpython",
    "mmap",
    "_struct",
    "_Py_bytes",
    "_Py_read",
];
const COLLECTOR_CODE: [&str; 4] = ["gc_collect", "_PyGC_Collect", "PyGC_Collect", "_Py_RunGC"];
/// Read-ahead covers a site that traps for at most one in this many of its faults.
const COVERED_RATIO: u64 = 8;

/// What to do about the site of `stack`, if that is in Python. `source` is its line, `by_kind` its
/// faults, and `trapped` those of them that trapped.
pub fn advise(
    stack: &Resolved,
    source: Option<&str>,
    pattern: Pattern,
    by_kind: [u64; 4],
    trapped: u64,
) -> Option<String> {
    let columns = stack.site_frame().script.as_ref()?.columns;
    let inside = || stack.frames[..stack.charged].iter().filter(|frame| frame.script.is_none());
    let has = |frame: &Frame, marks: &[&str]| {
        marks.iter().any(|mark| frame.function.contains(mark) || frame.location.contains(mark))
    };
    let in_buffer = inside().any(|it| it.origin == Origin::Dependency || has(it, &BUFFER_CODE));
    let name = source.and_then(|line| indexed_name(line, columns)).unwrap_or("buffer");
    let faults: u64 = by_kind.iter().sum();
    Some(match pattern {
        _ if stack.site_frame().line.is_none() => {
            "at exit the interpreter frees each object, which fetches it: once files are closed, \
             `os._exit(0)` skips that"
                .into()
        }
        _ if inside().any(|frame| has(frame, &COLLECTOR_CODE)) => {
            "the garbage collector visits every container: call `gc.freeze()` once the data is \
             loaded, and `gc.disable()` while it loads"
                .into()
        }
        _ if trapped * COVERED_RATIO <= faults => "leave this alone: read-ahead covers it".into(),
        _ if 2 * by_kind[Kind::FirstTouch as usize] > faults => {
            "this fills new memory: allocate it once and reuse it (in numpy, with `out=`)".into()
        }
        Pattern::Forward(_) | Pattern::Backward(_) if in_buffer => format!(
            "this reads in short runs: call `farmem.hint({name}[start:end])` before each run, or \
             `farmem.prefetch` on the next one; slice a `memoryview` or a numpy array, which makes no copy"
        ),
        Pattern::Strided(_) if in_buffer => format!(
            "this takes a little of each page of `{name}`: swap the loops, or store it transposed \
             (in numpy, `np.ascontiguousarray({name}.T)`)"
        ),
        _ if in_buffer => format!(
            "this jumps about in `{name}`: visit the indices in sorted order, or call \
             `farmem.prefetch(memoryview({name})[i:i + 1])` for an index some steps ahead"
        ),
        _ => {
            "this visits scattered data: keep values in an `array.array` or a numpy array, not in \
              one object each, and visit them in the order that they were made; \
              `farmem.prefetch(buffer)` then fetches a part ahead of its use"
                .into()
        }
    })
}

/// The `a.b` of `a.b[i]`: in the expression that faulted if its columns are known, and otherwise
/// the only such name in the line.
fn indexed_name(line: &str, (start, end): (u16, u16)) -> Option<&str> {
    let expression = line.get(usize::from(start).wrapping_sub(1)..usize::from(end).wrapping_sub(1));
    let text = expression.unwrap_or(line.split('#').next()?);
    let is_name = |it: char| it.is_alphanumeric() || it == '_' || it == '.';
    let mut names = (text.match_indices('['))
        .filter_map(|(at, _)| text[..at].rsplit(|it| !is_name(it)).next())
        .filter(|name| name.starts_with(|it: char| it.is_alphabetic() || it == '_'));
    let first = names.next()?;
    let is_outermost = expression.is_some_and(|it| it.starts_with(first) && it.ends_with(']'));
    (is_outermost || names.all(|name| name == first)).then_some(first)
}

#[cfg(test)]
mod tests {
    use super::indexed_name;

    #[test]
    fn names_a_buffer_only_when_sure() {
        let line = "    total += self.rows[keys[i]] + é[0]  # a[1]";
        assert_eq!(indexed_name(line, (14, 32)), Some("self.rows"));
        assert_eq!(indexed_name(line, (24, 31)), Some("keys"));
        assert_eq!(indexed_name(line, (0, 0)), None);
        assert_eq!(indexed_name(line, (36, 900)), None);
        assert_eq!(indexed_name("x = [a[0], a[1]]  # b[2]", (0, 0)), Some("a"));
        assert_eq!(indexed_name("f(x)", (1, 5)), None);
    }
}
