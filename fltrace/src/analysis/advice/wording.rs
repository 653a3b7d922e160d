//! Spells a hint in the language of its file.

use super::Hint;
use crate::syntax::{Parsed, Plan, Spot};

pub fn hint(file: &Parsed, plan: Plan, write: bool, rdahead: i64, seq: bool) -> Hint {
    let Plan { address, size, guard, spot, .. } = plan;
    let (name, dot, yes) = if file.is_rust() {
        ("farmem_hints::hint_fault!", "", "true")
    } else {
        ("hint_fault", ".", "1")
    };
    let options = [
        ("mut", write.then(|| yes.to_owned())),
        ("size", size.clone()),
        ("rdahead", (rdahead != 0).then(|| rdahead.to_string())),
        ("seq", seq.then(|| yes.to_owned())),
    ];
    let options =
        options.into_iter().filter_map(|(key, value)| Some(format!(", {dot}{key} = {}", value?)));
    let call = format!("{name}({address}{});", String::from_iter(options));
    let text = match guard {
        _ if matches!(spot, Spot::Iterator(_)) => address,
        Some(guard) if file.is_rust() => format!("if {} {{ {call} }}", bare(&guard)),
        Some(guard) => format!("if ({}) {{ {call} }}", bare(&guard)),
        None => call,
    };
    Hint { text, spot, write, size, rdahead, seq }
}

/// The size of what `pointer` points to, in C.
pub fn size_of(pointer: &str) -> String {
    match pointer.strip_prefix('&') {
        Some(element) => format!("sizeof {element}"),
        None if pointer.contains(' ') => format!("sizeof *({pointer})"),
        None => format!("sizeof *{pointer}"),
    }
}

/// `condition` without parentheses around all of it, of which compilers warn.
fn bare(condition: &str) -> &str {
    let Some(inner) = condition.strip_prefix('(').and_then(|it| it.strip_suffix(')')) else {
        return condition;
    };
    let mut depths = inner.chars().scan(0, |depth, character| {
        *depth += i32::from(character == '(') - i32::from(character == ')');
        Some(*depth)
    });
    if depths.all(|depth| depth >= 0) && !inner.contains('\'') { bare(inner) } else { condition }
}
