//! Where a file of C or C++ gets its `#include <farmem.h>`.

use tree_sitter::Node;

use crate::syntax::{Parsed, ancestors, earlier};

/// Where to include `farmem.h` for hints at `offsets`: after the includes that a file starts with,
/// since those may set feature macros.
pub fn include_offsets(file: &Parsed, offsets: impl Iterator<Item = usize>) -> Vec<usize> {
    let (root, mut found) = (file.tree.root_node(), Vec::new());
    let mut offsets = Vec::from_iter(offsets);
    offsets.sort_unstable();
    for offset in offsets {
        let mut chain: Vec<_> = root
            .descendant_for_byte_range(offset, offset)
            .into_iter()
            .flat_map(ancestors)
            .collect();
        chain.pop();
        chain.reverse();
        let outer = chain.iter().take_while(|it| it.kind().starts_with("preproc_")).count();
        let levels = &chain[..chain.len().min(outer + 1)];
        let is_include = |it: &Node| it.kind() == "preproc_include";
        let mut includes = levels.iter().flat_map(|&it| earlier(it)).filter(is_include);
        if includes
            .any(|it| file.field(it, "path").trim_end_matches(['>', '"']).ends_with("farmem.h"))
        {
            continue;
        }
        let after_leading = |&level: &Node| {
            let mut before: Vec<_> = earlier(level).collect();
            before.reverse();
            let from_first = before.into_iter().skip_while(|it| !is_include(it));
            from_first
                .take_while(|it| it.kind().starts_with("preproc_"))
                .filter(is_include)
                .last()
                .map(|it| it.end_byte())
        };
        let after = levels.iter().find_map(after_leading);
        let Some(at) = after.or(levels.last().map(Node::start_byte)) else { continue };
        // One that is already planned serves if it is not in another branch of an `#if`.
        let serves = |&other: &usize| {
            let at = root.descendant_for_byte_range(other, other).into_iter().flat_map(ancestors);
            at.filter(|it| {
                it.kind().starts_with("preproc_") && it.start_byte() < other && !is_include(it)
            })
            .all(|it| levels.contains(&it) && it.child_by_field_name("alternative").is_none())
        };
        if !found.contains(&at) && !found.iter().any(serves) {
            found.push(at);
        }
    }
    found
}
