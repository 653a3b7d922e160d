//! Where the hint for an access of Rust goes, and under which condition.

use tree_sitter::Node;

use super::types::Inference;
use crate::syntax::{Reason, Spot, ancestors, children, descendants, earlier, is_field, words};

/// The way from an access up to its statement.
pub struct Placement {
    pub guard: Option<String>,
    pub spot: Spot,
    /// Something runs between the hint and the access, which may bring an index into bounds.
    pub is_disturbed: bool,
}

impl<'a> Inference<'a> {
    /// Where to hint `access`.
    pub(super) fn place(self, access: Node<'a>) -> Result<Placement, Reason> {
        self.check_function(access)?;
        let (mut guards, mut is_disturbed, mut child) = (Vec::new(), false, access);
        let spot = loop {
            let parent = child.parent().ok_or("the access is outside a function")?;
            let braced = Spot::Braced { body: child.byte_range(), after: None };
            let is_else_if = parent.parent().is_some_and(|it| it.kind() == "else_clause");
            let others = match (parent.kind(), self.file.field(parent, "operator")) {
                ("block", _)
                    if earlier(child).next().is_some_and(|it| it.kind() == "attribute_item") =>
                {
                    return Err("the statement has an attribute".into());
                }
                ("block", _) => break Spot::Before(child.start_byte()),
                ("closure_expression", _) => break braced,
                ("match_arm", _) if is_field(child, "value") => break braced,
                ("while_expression" | "if_expression", _)
                    if is_else_if || parent.kind() == "while_expression" =>
                {
                    if child.kind() == "let_condition" {
                        return Err("the condition binds a pattern".into());
                    }
                    break braced;
                }
                ("binary_expression", operator @ ("&&" | "||")) if is_field(child, "right") => {
                    let test = parent.child_by_field_name("left").unwrap_or(parent);
                    let test = self
                        .repeatable(test)
                        .map_err(|why| format!("the access has a condition, and {why}"))?;
                    guards.insert(0, if operator == "&&" { test } else { format!("!({test})") });
                    Vec::new()
                }
                // The right side comes first.
                ("assignment_expression" | "compound_assignment_expr", _) => children(parent),
                (
                    "let_declaration" | "let_condition" | "for_expression" | "type_cast_expression",
                    _,
                ) => Vec::new(),
                (
                    "expression_statement"
                    | "if_expression"
                    | "match_expression"
                    | "return_expression"
                    | "binary_expression"
                    | "unary_expression"
                    | "reference_expression"
                    | "parenthesized_expression"
                    | "index_expression"
                    | "field_expression"
                    | "call_expression"
                    | "generic_function"
                    | "arguments"
                    | "tuple_expression"
                    | "range_expression"
                    | "try_expression"
                    | "struct_expression"
                    | "field_initializer_list"
                    | "field_initializer",
                    _,
                ) => earlier(child).collect(),
                _ => {
                    return Err(format!("{} may not evaluate the access", self.file.quote(parent)));
                }
            };
            is_disturbed |= others.into_iter().any(|other| other != child && may_act(other));
            child = parent;
        };
        if child.has_error() {
            return Err("the statement cannot be parsed".into());
        }
        if is_disturbed && !guards.is_empty() {
            return Err("a call may run before the condition of the access".into());
        }
        // A block in the statement may hold another statement, but not this access.
        let names: Vec<_> = words(self.file.text(access)).collect();
        let mut inner =
            descendants(child).filter(|it| it.kind() == "let_declaration" && *it != child);
        if is_disturbed
            && inner.any(|it| words(self.file.text(it)).any(|word| names.contains(&word)))
        {
            return Err("a variable of the address may get its value in the same statement".into());
        }
        let guard = match &guards[..] {
            [] => None,
            [only] => Some(only.clone()),
            all => Some(format!("({})", all.join(") && ("))),
        };
        Ok(Placement { guard, spot, is_disturbed })
    }

    pub(super) fn check_function(self, node: Node) -> Result<(), Reason> {
        let function = ancestors(node).find(|it| it.kind() == "function_item");
        let modifiers = function.map(children).unwrap_or_default().into_iter();
        let mut modifiers = modifiers.filter(|it| it.kind() == "function_modifiers");
        if modifiers.any(|it| self.file.text(it).contains("const")) {
            return Err("a const function cannot hold a hint".into());
        }
        if self.file.text.contains("#![no_std]") {
            return Err("a hint needs `std`".into());
        }
        if function.is_none() || ancestors(node).any(|it| it.is_error()) {
            return Err("the function cannot be parsed".into());
        }
        Ok(())
    }
}

/// Whether evaluating `node` may change a variable or leave the statement.
fn may_act(node: Node) -> bool {
    descendants(node).any(|it| {
        matches!(
            it.kind(),
            "call_expression"
                | "macro_invocation"
                | "try_expression"
                | "await_expression"
                | "block"
                | "match_expression"
                | "assignment_expression"
                | "compound_assignment_expr"
        )
    })
}
