//! The accesses of a statement of C or C++. Types come from the debug information.

mod include;
mod lookup;
mod macros;
mod names;
mod placement;
mod value;

use tree_sitter::Node;

pub use self::include::include_offsets;
pub use self::macros::Macros;
use self::placement::is_statement;
use self::value::{Context, Value};
use super::{
    Access, FEEDING_STATEMENTS, Layout, Parsed, Plan, Reach, Reason, TIGHT_LOOP_BYTES, Usage,
    ancestors, children, descendants, descendants_within, earlier, is_field, with_parentheses,
};
use crate::symbols::{Scope, Type};

/// An argument that a function reads or writes through, and the one that says how far.
type Buffer = (usize, Usage, Option<usize>);

/// The buffers of a function of libc. A length is left out where the function may stop short of it.
fn buffers(function: &str) -> Option<&'static [Buffer]> {
    use Usage::{Read, Write};
    Some(match function.trim_start_matches("std::").trim_start_matches("__builtin_") {
        "memcpy" | "memmove" | "mempcpy" => &[(0, Write, Some(2)), (1, Read, Some(2))],
        "memset" => &[(0, Write, Some(2))],
        "memcmp" | "strcmp" | "strncmp" => &[(0, Read, None), (1, Read, None)],
        "strcpy" | "strncpy" => &[(0, Write, None), (1, Read, None)],
        "strlen" | "strchr" | "memchr" => &[(0, Read, None)],
        "write" | "pwrite" | "send" => &[(1, Read, Some(2))],
        "read" | "pread" | "recv" => &[(1, Write, None)],
        _ => return None,
    })
}

/// The accesses of the statement at a line and column, which was compiled as part of `scope`.
pub fn accesses(
    file: &Parsed,
    scope: &Scope,
    macros: &Macros,
    line: u32,
    column: u32,
) -> Vec<Access> {
    let Some(node) = file.node_at(line, column) else { return Vec::new() };
    let found_in =
        |scope| Context { file, scope, macros, expansion: None, depth: 0 }.accesses_at(node);
    let mut found = found_in(scope);
    let is_generic = |it: Node| {
        it.kind() == "template_declaration" || file.field(it, "declarator").contains("auto")
    };
    let instances = if ancestors(node).any(is_generic) { scope.instances() } else { Vec::new() };
    for others in instances.iter().map(found_in) {
        for access in &mut found {
            if access.plan.is_ok() && !others.iter().any(|other| other.plan == access.plan) {
                access.plan = Err("the hint would not suit every instance of the template".into());
            }
        }
    }
    found
}

impl Context<'_> {
    fn accesses_at(&self, node: Node) -> Vec<Access> {
        let is_whole = |it: &Node| is_statement(*it) || it.kind() == "field_initializer_list";
        let Some(statement) = ancestors(node).find(is_whole) else { return Vec::new() };
        let computes_for_it = |&other: &Node| {
            let assigned = children(other).first().and_then(|it| it.child_by_field_name("left"));
            let mut names = names::declared(other).into_iter().chain(assigned);
            matches!(other.kind(), "declaration" | "expression_statement")
                && names.any(|name| self.file.mentions(statement, self.file.text(name)) > 0)
        };
        let feeding = earlier(statement).take(FEEDING_STATEMENTS).filter(computes_for_it);
        let feeding =
            feeding.flat_map(|it| self.accesses_in(it)).map(|it| Access { feeds: true, ..it });
        self.accesses_in(statement).into_iter().chain(feeding).collect()
    }

    fn accesses_in(&self, statement: Node) -> Vec<Access> {
        let is_evaluated = |node: Node| {
            !is_statement(node)
                && !matches!(node.kind(), "sizeof_expression" | "decltype" | "lambda_expression")
                && self.file.field(node, "function") != "hint_fault"
        };
        let mut found = Vec::new();
        for node in descendants_within(statement, is_evaluated) {
            match (node.kind(), self.file.field(node, "operator")) {
                ("subscript_expression" | "field_expression" | "identifier", _)
                | ("pointer_expression", "*") => found.extend(self.value_access(node)),
                ("call_expression", _) => found.extend(self.buffer_accesses(node)),
                _ => {}
            }
        }
        found
    }

    fn value_access(&self, node: Node) -> Option<Access> {
        let outer = with_parentheses(node);
        let user = outer.parent()?;
        let usage = match (user.kind(), self.file.field(user, "operator")) {
            ("pointer_expression", "&") | ("field_expression", ".") => return None,
            ("call_expression", _) => return None,
            _ if is_field(outer, "declarator")
                || self.file.field(user, "declarator").starts_with('&') =>
            {
                return None;
            }
            ("assignment_expression", "=") if is_field(outer, "left") => Usage::Write,
            ("assignment_expression", _) if is_field(outer, "left") => Usage::Update,
            ("update_expression", _) => Usage::Update,
            _ => Usage::Read,
        };
        let value = self.value(node);
        let is_copied = matches!(user.kind(), "assignment_expression" | "init_declarator");
        let mut layout = Layout::default();
        match &value {
            Ok(Value { kind: Type::Array(_), .. }) => return None,
            Ok(Value { kind: Type::Record(_), .. }) if self.scope.is_cpp() && !is_copied => {
                return None;
            }
            Ok(it) if !it.is_place || it.layout.fixed && it.through.is_none() => return None,
            Ok(it) => {
                let is_scalar = !matches!(it.kind, Type::Record(_)) && !it.bit_field;
                let width = self.scope.info.bytes(&it.kind).filter(|_| is_scalar);
                layout = Layout { width, ..it.layout.clone() };
            }
            Err(_) if node.kind() == "identifier" => return None,
            Err(_) => {}
        }
        let plan = value.clone().and_then(|value| {
            let address = match value.kind {
                _ if value.bit_field => {
                    value.element.clone().ok_or("a bit-field has no address")?
                }
                // These can overload `&`.
                Type::Record(_) | Type::Enum(_) | Type::Opaque | Type::Volatile(_)
                    if self.scope.is_cpp() =>
                {
                    format!("__builtin_addressof({})", value.text)
                }
                _ => value
                    .text
                    .strip_prefix('*')
                    .map_or_else(|| format!("&{}", value.text), Into::into),
            };
            self.plan(node, address, None, &value)
        });
        Some(self.access(node, user, usage, Reach::Value, layout, value.ok(), plan))
    }

    fn buffer_accesses(&self, call: Node) -> Vec<Access> {
        let arguments = call.child_by_field_name("arguments").map(children).unwrap_or_default();
        let access = |&(pointer, usage, length): &Buffer| {
            let pointer = *arguments.get(pointer)?;
            let value = self.read(pointer);
            let plan = value.clone().and_then(|mut value| {
                let length = length.and_then(|length| self.read(*arguments.get(length)?).ok());
                value.can_trap |= length.as_ref().is_some_and(|length| length.can_trap);
                let Type::Pointer(_) = value.kind else { return Err(self.unknown(pointer)) };
                value.element = None;
                self.plan(pointer, value.text.clone(), length.map(|it| it.text), &value)
            });
            let fixed = value.as_ref().is_ok_and(|value| value.layout.fixed);
            let layout = Layout { fixed, ..Layout::default() };
            Some(self.access(pointer, call, usage, Reach::Buffer, layout, value.ok(), plan))
        };
        buffers(self.file.field(call, "function"))
            .into_iter()
            .flatten()
            .filter_map(access)
            .collect()
    }

    fn plan(
        &self,
        node: Node,
        address: String,
        size: Option<String>,
        value: &Value,
    ) -> Result<Plan, Reason> {
        let arguments = format!("{address} {}", size.as_deref().unwrap_or_default());
        let (guard, spot) = self.place(node, &arguments, value.can_trap)?;
        // The preprocessor would split an argument at the comma of a template.
        let whole = |text: String| {
            if text.contains(',') && text.contains('<') { format!("({text})") } else { text }
        };
        let (element, size) = (value.element.clone().map(whole), size.map(whole));
        Ok(Plan { address: whole(address), element, size, guard, spot })
    }

    #[expect(clippy::too_many_arguments, reason = "the parts of an access")]
    fn access(
        &self,
        node: Node,
        user: Node,
        usage: Usage,
        reach: Reach,
        layout: Layout,
        value: Option<Value>,
        plan: Result<Plan, Reason>,
    ) -> Access {
        let through = value.and_then(|value| value.through).filter(|name| !name.is_empty());
        let definitions = through.map(|name| names::definitions(self.file, node, &name));
        Access {
            span: node.byte_range(),
            user: user.byte_range(),
            usage,
            reach,
            layout,
            definitions: definitions.unwrap_or_default(),
            feeds: false,
            in_tight_loop: is_in_tight_loop(node, self.scope.is_inlined()),
            plan,
        }
    }
}

/// Whether the innermost loop, or else an inlined accessor, is short and calls nothing.
fn is_in_tight_loop(node: Node, is_inlined: bool) -> bool {
    const AROUND: [&str; 5] = [
        "for_statement",
        "for_range_loop",
        "while_statement",
        "do_statement",
        "function_definition",
    ];
    let around = ancestors(node).find(|it| AROUND.contains(&it.kind()));
    around.and_then(|it| it.child_by_field_name("body")).is_some_and(|body| {
        let is_loop = around.is_some_and(|it| it.kind() != "function_definition");
        (is_loop || is_inlined && children(body).len() == 1)
            && body.byte_range().len() < TIGHT_LOOP_BYTES
            && descendants(body).all(|it| it.kind() != "call_expression")
    })
}
