//! Where a name of C or C++ is declared, and where it gets its values.

use tree_sitter::Node;

use crate::syntax::{Definition, Parsed, ancestors, children, descendants, earlier, words};

const ALLOCATORS: [&str; 6] = ["malloc", "calloc", "realloc", "aligned_alloc", "mmap", "new"];
/// The methods by which a container allocates.
const GROWING: [&str; 6] = ["resize", "reserve", "assign", "push_back", "emplace_back", "reset"];

/// The names that `node` declares, if it is a declaration or a list of parameters.
pub fn declared(node: Node<'_>) -> Vec<Node<'_>> {
    match node.kind() {
        "identifier" => vec![node],
        "parameter_list"
        | "structured_binding_declarator"
        | "reference_declarator"
        | "parenthesized_declarator"
        | "condition_clause"
        | "init_statement" => {
            let is_use = |it: &Node| node.kind() == "condition_clause" && it.kind() == "identifier";
            children(node).into_iter().filter(|it| !is_use(it)).flat_map(declared).collect()
        }
        "function_definition" => Vec::new(),
        _ => {
            let mut cursor = node.walk();
            node.children_by_field_name("declarator", &mut cursor).flat_map(declared).collect()
        }
    }
}

/// The parameter or local variable `name` that is in scope at `node`.
pub fn local_declaration<'a>(file: &Parsed, node: Node<'a>, name: &str) -> Option<Node<'a>> {
    let is_function = |node: &Node| node.kind() == "function_definition";
    let outermost = ancestors(node).filter(is_function).last()?;
    ancestors(node).take_while(|&inner| inner != outermost).find_map(|inner| {
        let parent = inner.parent()?;
        let names: Vec<_> = match parent.kind() {
            "function_definition" | "lambda_expression" => {
                let head = descendants(parent.child_by_field_name("declarator")?);
                head.filter(|it| it.kind() == "parameter_list").take(1).flat_map(declared).collect()
            }
            "for_range_loop" => declared(parent),
            _ => earlier(inner).filter(|it| it.kind() != "identifier").flat_map(declared).collect(),
        };
        names.into_iter().find(|&declared| file.text(declared) == name)
    })
}

/// Where the variable or member `name`, which is used at `node`, is given a value in this file.
pub fn definitions(file: &Parsed, node: Node, name: &str) -> Vec<Definition> {
    let declaration = local_declaration(file, node, name);
    let is_scope = |it: &Node| matches!(it.kind(), "compound_statement" | "function_definition");
    let scope = declaration.and_then(|it| ancestors(it).find(is_scope));
    let scope = scope.unwrap_or(file.tree.root_node());
    let start = scope.start_byte();
    let uses = file.text(scope).match_indices(name).filter_map(|(at, _)| {
        let found = scope.descendant_for_byte_range(start + at, start + at + name.len())?;
        (file.text(found) == name).then_some(found)
    });
    let definition = |found: Node| {
        let is_part = |it: &Node| {
            matches!(it.kind(), "pointer_declarator" | "reference_declarator")
                || it.kind() == "field_expression" && it.end_byte() == found.end_byte()
        };
        let target = ancestors(found).skip(1).take_while(is_part).last().unwrap_or(found);
        let parent = target.parent()?;
        let is_first = |field| parent.child_by_field_name(field) == Some(target);
        let whole = match parent.kind() {
            "init_declarator" | "field_declaration" if is_first("declarator") => parent,
            "assignment_expression" if is_first("left") => parent,
            "field_initializer" | "parameter_declaration" => parent,
            // `vector<long> v(n)` looks like the declaration of a function.
            "function_declarator" if is_first("declarator") => parent,
            "field_expression" if GROWING.contains(&file.field(parent, "field")) => {
                parent.parent()?
            }
            "pointer_expression" if file.text(parent).starts_with('&') => parent.parent()?,
            _ => return None,
        };
        let allocates = words(file.text(whole)).any(|word| ALLOCATORS.contains(&word));
        // Another file may set what is not local.
        Some(Definition { span: whole.byte_range(), allocates: allocates && declaration.is_some() })
    };
    uses.filter_map(definition).collect()
}
