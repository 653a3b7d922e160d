//! The accesses of a statement of Rust: elements and parts of slices, and iterators over them.

mod placement;
mod types;

use tree_sitter::Node;

use self::types::{Inference, Type, method};
use super::{
    Access, Definition, FEEDING_STATEMENTS, Layout, MAX_DEPTH, Parsed, Plan, Reach, Reason, Spot,
    TIGHT_LOOP_BYTES, Usage, ancestors, children, descendants, descendants_within, earlier,
    is_field, with_parentheses, words,
};

/// Adaptors that ask nothing more of an iterator than its next item.
const ADAPTORS: [&str; 7] =
    ["map", "filter", "filter_map", "flat_map", "copied", "cloned", "enumerate"];
/// Methods that use an iterator up.
const CONSUMERS: [&str; 9] =
    ["sum", "product", "fold", "for_each", "count", "max", "min", "max_by_key", "min_by_key"];
const WRITERS: [&str; 4] = ["copy_from_slice", "clone_from_slice", "fill", "iter_mut"];
/// Chunks of this size pay for a round trip, and fit any budget.
const CHUNK_BYTES: u64 = 64 << 10;
const CHUNK_ELEMENTS: u64 = 1024;

/// The accesses of the statement at a line and column, and the iterators that feed it.
pub fn accesses(file: &Parsed, line: u32, column: u32) -> Vec<Access> {
    let types = Inference { file, depth: 0 };
    let is_statement = |it: &Node| it.parent().is_some_and(|parent| parent.kind() == "block");
    let Some(statement) =
        file.node_at(line, column).and_then(|it| ancestors(it).find(is_statement))
    else {
        return Vec::new();
    };
    let own = |statement| descendants_within(statement, |it| it.kind() != "block");
    let indexed = |statement| own(statement).filter_map(|it| types.indexed(it));
    let feeding = earlier(statement).take(FEEDING_STATEMENTS).filter(|&it| {
        words(file.field(it, "pattern")).any(|name| file.mentions(statement, name) > 0)
    });
    // An item is loaded where the body of the loop, or a closure, uses it.
    let outer = ancestors(statement).skip(1).find(is_statement);
    let scans = [statement].into_iter().chain(outer).flat_map(own).filter_map(|it| types.scan(it));
    let feeding = feeding.flat_map(indexed).map(|it| Access { feeds: true, ..it });
    indexed(statement).chain(scans).chain(feeding).collect()
}

impl<'a> Inference<'a> {
    /// The text of `node` on one line, if evaluating it again changes nothing and moves nothing.
    fn repeatable(self, node: Node<'a>) -> Result<String, Reason> {
        let inner = Self { depth: 0, ..self };
        let quoted = |what: &str| Err(format!("{} {what}", self.file.quote(node)));
        let are_numbers =
            |nodes: &[Node<'a>]| nodes.iter().all(|&it| matches!(inner.of(it), Type::Number(_)));
        let (mut parts, operator) = (children(node), self.file.field(node, "operator"));
        let is_plain = match node.kind() {
            _ if self.depth > MAX_DEPTH => false,
            "identifier" | "self" | "integer_literal" | "float_literal" | "boolean_literal" => true,
            "parenthesized_expression" => true,
            "binary_expression" if matches!(operator, "&&" | "||") => true,
            "binary_expression" | "unary_expression" | "range_expression" => are_numbers(&parts),
            "type_cast_expression" => {
                parts.pop();
                true
            }
            "field_expression" => {
                parts.pop();
                inner.field(&inner.of(parts[0]), self.file.field(node, "field")).is_some()
            }
            "index_expression" => {
                matches!(inner.of(parts[0]), Type::Slice(_)) && inner.is_position(node, parts[1])
            }
            _ => match method(self.file, node, &["len", "is_empty"]) {
                Some(slice) if matches!(inner.of(slice), Type::Slice(_)) => {
                    parts = vec![slice];
                    true
                }
                _ => return quoted("may have a side effect"),
            },
        };
        if !is_plain {
            return quoted(
                "has a type that this file does not show, and may call an overloaded operator",
            );
        }
        let deeper = Self { depth: self.depth + 1, ..self };
        parts.into_iter().try_for_each(|part| deeper.repeatable(part).map(drop))?;
        if descendants(node).any(|it| self.file.text(it).contains("//")) {
            return quoted("holds a comment");
        }
        Ok(self.file.text(node).split_whitespace().collect::<Vec<_>>().join(" "))
    }

    /// Whether `index` is a number or is written as a range. A range in a variable would be moved.
    fn is_position(self, indexed: Node<'a>, index: Node<'a>) -> bool {
        let user = with_parentheses(indexed).parent().map_or("", |it| it.kind());
        // What is not known to be sized may be a part of the slice.
        let is_sized = matches!(
            user,
            "compound_assignment_expr"
                | "assignment_expression"
                | "type_cast_expression"
                | "let_declaration"
                | "arguments"
                | "block"
                | "return_expression"
        );
        is_sized || index.kind() == "range_expression" || matches!(self.of(index), Type::Number(_))
    }

    /// `slice[index]` with the fields that follow it.
    fn indexed(self, indexed: Node<'a>) -> Option<Access> {
        let [base, index] = children(indexed)[..] else { return None };
        if indexed.kind() != "index_expression" {
            return None;
        }
        let is_part = index.kind() == "range_expression";
        let is_data = |it: &Node<'a>| it.kind() == "field_expression" && !is_field(*it, "function");
        let fields = ancestors(indexed).skip(1).take_while(is_data);
        let node = fields.last().unwrap_or(indexed);
        let outer = with_parentheses(node);
        let user = outer.parent()?;
        let called = self.file.field(user, "field");
        let usage = match user.kind() {
            "assignment_expression" if is_field(outer, "left") => Usage::Write,
            "compound_assignment_expr" if is_field(outer, "left") => Usage::Update,
            "field_expression" if WRITERS.contains(&called) => Usage::Write,
            "reference_expression" if !is_part => return None,
            _ => Usage::Read,
        };
        if is_part && !self.is_used_whole(user) {
            return None;
        }
        let width = match self.of(node) {
            Type::Number(bytes) => Some(bytes).filter(|&bytes| bytes > 0),
            _ => None,
        };
        let plan = self.repeatable(node).and_then(|text| {
            let placement = self.place(node)?;
            let is_simple = |it| {
                descendants(it)
                    .all(|it| !matches!(it.kind(), "index_expression" | "binary_expression"))
            };
            let is_small =
                matches!(self.of(node), Type::Number(_)) || user.kind() != "field_expression";
            let address = if (is_part || is_small) && !placement.is_disturbed {
                format!("&{text}")
            } else if node == indexed
                && !is_part
                && (!placement.is_disturbed || is_simple(base) && is_simple(index))
            {
                // This cannot panic, and stands for one byte.
                format!(
                    "{}.as_ptr().wrapping_add({})",
                    self.repeatable(base)?,
                    self.repeatable(index)?
                )
            } else if !placement.is_disturbed {
                format!("&raw const {text}")
            } else {
                return Err("a call runs first, and may bring the index into bounds".into());
            };
            Ok(Plan {
                address,
                element: None,
                size: None,
                guard: placement.guard,
                spot: placement.spot,
            })
        });
        let user =
            if is_part { ancestors(node).find(|it| it.kind() == "call_expression")? } else { user };
        Some(Access {
            span: node.byte_range(),
            user: user.byte_range(),
            usage,
            reach: if is_part { Reach::Buffer } else { Reach::Value },
            layout: Layout { width, ..Layout::default() },
            definitions: self.definitions(base),
            feeds: false,
            in_tight_loop: !is_part && is_in_tight_loop(node),
            plan,
        })
    }

    /// Whether `user` goes through all of the part of a slice that it is given.
    fn is_used_whole(self, user: Node<'a>) -> bool {
        const COPIERS: [&str; 4] =
            ["copy_from_slice", "clone_from_slice", "extend_from_slice", "write_all"];
        let call = ancestors(user).find(|it| it.kind() == "call_expression");
        call.is_some_and(|call| match (user.kind(), self.file.field(user, "field")) {
            ("field_expression", "iter" | "iter_mut") => self.is_used_up(call),
            ("field_expression", name) => WRITERS.contains(&name) || name == "to_vec",
            _ => method(self.file, call, &COPIERS).is_some(),
        })
    }

    /// Whether all of `iterator` is consumed, by something that any other iterator would suit.
    fn is_used_up(self, iterator: Node<'a>) -> bool {
        let call_on = |inner: Node<'a>, names: &[&str]| {
            ancestors(inner).skip(1).take(3).find(|&it| method(self.file, it, names) == Some(inner))
        };
        let adapted = std::iter::successors(Some(iterator), |&it| call_on(it, &ADAPTORS));
        let last = adapted.last().unwrap_or(iterator);
        let body =
            last.parent().filter(|it| it.kind() == "for_expression" && is_field(last, "value"));
        let leaves = |it: Node| {
            matches!(it.kind(), "break_expression" | "return_expression" | "try_expression")
        };
        body.map_or_else(
            || call_on(last, &CONSUMERS).is_some(),
            |body| !descendants(body).any(leaves),
        )
    }

    /// `slice.iter()`, or the `&slice` of a `for`, as chunks that are hinted.
    fn scan(self, node: Node<'a>) -> Option<Access> {
        let is_looped = is_field(node, "value") && node.parent()?.kind() == "for_expression";
        let (slice, writes) = match method(self.file, node, &["iter", "iter_mut"]) {
            Some(slice) => (slice, method(self.file, node, &["iter_mut"]).is_some()),
            None if is_looped && node.kind() == "reference_expression" => {
                (node.child_by_field_name("value")?, children(node).len() == 2)
            }
            None if is_looped && self.is_shared_slice(node) => (node, false),
            None => return None,
        };
        let plan = self.repeatable(slice).and_then(|text| {
            self.check_function(node)?;
            let Type::Slice(element) = self.of(slice) else {
                return Err(format!(
                    "this file does not show that {} is a slice",
                    self.file.quote(slice)
                ));
            };
            if !self.is_used_up(node) {
                return Err(
                    "the iterator may stop early, or be used for more than its items".into()
                );
            }
            let length = match *element {
                Type::Number(bytes @ 1..) => CHUNK_BYTES / bytes,
                _ => CHUNK_ELEMENTS,
            };
            let (function, borrow) =
                if writes { ("hinted_chunks_mut", "&mut ") } else { ("hinted_chunks", "&") };
            let whole = if text.ends_with(']') { "" } else { "[..]" };
            let address =
                format!("farmem_hints::{function}({borrow}{text}{whole}, {length}).flatten()");
            Ok(Plan {
                address,
                element: None,
                size: None,
                guard: None,
                spot: Spot::Iterator(node.byte_range()),
            })
        });
        Some(Access {
            span: node.byte_range(),
            user: ancestors(node)
                .find(|it| it.parent().is_none_or(|it| it.kind() == "block"))?
                .byte_range(),
            usage: if writes { Usage::Update } else { Usage::Read },
            reach: Reach::Scan,
            layout: Layout::default(),
            definitions: self.definitions(slice),
            feeds: false,
            in_tight_loop: false,
            plan,
        })
    }

    /// Whether `name` is a parameter of type `&[T]`.
    fn is_shared_slice(self, name: Node<'a>) -> bool {
        let parameter =
            self.binding(name).filter(|_| name.kind() == "identifier").and_then(|it| it.parent());
        parameter.is_some_and(|it| self.file.field(it, "type").starts_with("&["))
    }

    fn definitions(self, base: Node<'a>) -> Vec<Definition> {
        let binding = self.binding(base).filter(|_| base.kind() == "identifier");
        let statement =
            binding.and_then(|it| it.parent()).filter(|it| it.kind() == "let_declaration");
        // A vector can grow anywhere, so another allocation site proves nothing.
        Vec::from_iter(statement.map(|it| Definition { span: it.byte_range(), allocates: false }))
    }
}

/// Whether the innermost loop is short and calls nothing.
fn is_in_tight_loop(node: Node) -> bool {
    let around = ancestors(node)
        .find(|it| matches!(it.kind(), "for_expression" | "while_expression" | "loop_expression"));
    around.and_then(|it| it.child_by_field_name("body")).is_some_and(|body| {
        body.byte_range().len() < TIGHT_LOOP_BYTES
            && descendants(body).all(|it| it.kind() != "call_expression")
    })
}
