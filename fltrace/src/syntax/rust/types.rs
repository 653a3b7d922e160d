//! Infers the few types of Rust that a hint depends on, from the declarations in one file.
//!
//! Release builds describe no variables in their debug information, so the source must tell.

use tree_sitter::Node;

use crate::syntax::{MAX_DEPTH, Parsed, ancestors, children, descendants, earlier, is_field};

/// A type, without the references and boxes around it.
#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    Unknown,
    /// Of so many bytes, or 0 if that is not known.
    Number(u64),
    /// A `Vec`, a slice or an array.
    Slice(Box<Type>),
    /// A struct of this file.
    Struct(String),
}

#[derive(Clone, Copy)]
pub struct Inference<'a> {
    pub file: &'a Parsed,
    pub depth: usize,
}

/// Methods of numbers that return a number.
const ARITHMETIC: [&str; 7] = ["wrapping_", "saturating_", "rotate_", "min", "max", "pow", "abs"];

impl<'a> Inference<'a> {
    /// The type of the expression `node`.
    pub fn of(self, node: Node<'a>) -> Type {
        let inner = Self { depth: self.depth + 1, ..self };
        (self.depth < MAX_DEPTH / 4)
            .then(|| inner.expression(node))
            .flatten()
            .unwrap_or(Type::Unknown)
    }

    fn expression(self, node: Node<'a>) -> Option<Type> {
        let child = |name| node.child_by_field_name(name);
        Some(match node.kind() {
            "integer_literal" | "float_literal" => literal(self.file.text(node)),
            "identifier" => self.variable(node)?,
            "self" => self.own_type(node)?,
            "parenthesized_expression" | "reference_expression" | "unary_expression" | "block" => {
                self.of(children(node).pop()?)
            }
            "type_cast_expression" => self.written(child("type")?),
            "binary_expression" => match self.of(child("left")?) {
                Type::Number(bytes) => Type::Number(bytes),
                _ => Type::Unknown,
            },
            "index_expression" => match (self.of(node.named_child(0)?), children(node).pop()?) {
                (slice @ Type::Slice(_), index) if index.kind() == "range_expression" => slice,
                (Type::Slice(element), _) => *element,
                _ => Type::Unknown,
            },
            "field_expression" => {
                self.field(&self.of(child("value")?), self.file.field(node, "field"))?
            }
            "array_expression" => Type::Slice(self.of(*children(node).first()?).into()),
            "struct_expression" => self.written(child("name")?),
            "macro_invocation" if self.file.field(node, "macro") == "vec" => {
                let first = children(children(node).pop()?).into_iter().next();
                Type::Slice(
                    first.and_then(|it| self.first_element(it)).unwrap_or(Type::Unknown).into(),
                )
            }
            "call_expression" => self.call(child("function")?)?,
            _ => Type::Unknown,
        })
    }

    /// The element of `vec![...]`, whose contents are bare tokens.
    fn first_element(self, token: Node<'a>) -> Option<Type> {
        let next = token.next_sibling()?;
        Some(match (token.kind(), self.file.text(next)) {
            (_, ";" | ",") => self.of(token),
            ("identifier", "!") if self.file.text(token) == "vec" => {
                let first = children(next.next_sibling()?).into_iter().next()?;
                Type::Slice(self.first_element(first).unwrap_or(Type::Unknown).into())
            }
            ("identifier", rest) if rest.starts_with(['{', '(']) => self.written(token),
            _ => Type::Unknown,
        })
    }

    fn call(self, callee: Node<'a>) -> Option<Type> {
        let child = |name| callee.child_by_field_name(name);
        match callee.kind() {
            "generic_function" if self.file.field(child("function")?, "field") == "collect" => {
                Some(self.written(children(child("type_arguments")?).pop()?))
            }
            "field_expression" => {
                match (self.of(child("value")?), self.file.field(callee, "field")) {
                    (Type::Slice(_), "len") => Some(Type::Number(8)),
                    (
                        slice @ Type::Slice(_),
                        "clone" | "to_vec" | "as_slice" | "as_mut_slice" | "into_boxed_slice",
                    ) => Some(slice),
                    (number @ Type::Number(_), name)
                        if ARITHMETIC.iter().any(|it| name.starts_with(it)) =>
                    {
                        Some(number)
                    }
                    (owner @ Type::Struct(_), name) => self.returned(Some(&owner), name),
                    _ => None,
                }
            }
            "scoped_identifier" => {
                match (self.written(child("path")?), self.file.field(callee, "name")) {
                    (slice @ Type::Slice(_), "new" | "with_capacity" | "from" | "from_iter") => {
                        Some(slice)
                    }
                    (number @ Type::Number(_), "from") => Some(number),
                    (owner @ Type::Struct(_), name) => self.returned(Some(&owner), name),
                    _ => None,
                }
            }
            "identifier" => match self.binding(callee) {
                Some(name) => {
                    let closure = name.parent()?.child_by_field_name("value")?;
                    let written =
                        closure.child_by_field_name("return_type").map(|it| self.written(it));
                    written.or_else(|| Some(self.of(closure.child_by_field_name("body")?)))
                }
                None => self.returned(None, self.file.text(callee)).or(Some(self.written(callee))),
            },
            _ => None,
        }
    }

    /// What the function `name` of `owner` returns.
    fn returned(self, owner: Option<&Type>, name: &str) -> Option<Type> {
        let mut functions =
            self.items("function_item", name).filter(|&it| self.own_type(it).as_ref() == owner);
        let only = functions.next().filter(|_| functions.next().is_none())?;
        Some(self.written(only.child_by_field_name("return_type")?))
    }

    fn items(self, kind: &str, name: &str) -> impl Iterator<Item = Node<'a>> {
        let root = self.file.tree.root_node();
        self.file.text.match_indices(name).filter_map(move |(at, _)| {
            let found = root.descendant_for_byte_range(at, at + name.len())?;
            let is_name = self.file.text(found) == name && is_field(found, "name");
            found.parent().filter(|item| is_name && item.kind() == kind)
        })
    }

    fn only_item(self, kind: &str, name: &str) -> Option<Node<'a>> {
        let mut items = self.items(kind, name);
        items.next().filter(|_| items.next().is_none())
    }

    /// `Self` at `node`.
    fn own_type(self, node: Node<'a>) -> Option<Type> {
        let written =
            ancestors(node).find(|it| it.kind() == "impl_item")?.child_by_field_name("type")?;
        (!self.file.text(written).contains("Self")).then(|| self.written(written))
    }

    /// The type of a field, unless a reference to it could be unaligned.
    pub fn field(self, owner: &Type, name: &str) -> Option<Type> {
        let Type::Struct(owner) = owner else { return None };
        let item = self.only_item("struct_item", owner)?;
        let mut attributes = earlier(item).take_while(|it| it.kind() == "attribute_item");
        let body = item.child_by_field_name("body")?;
        let written = match name.parse() {
            Ok(index) => body.children_by_field_name("type", &mut body.walk()).nth(index),
            Err(_) => (children(body).into_iter().find(|&it| self.file.field(it, "name") == name))?
                .child_by_field_name("type"),
        };
        let is_packed = attributes.any(|it| self.file.text(it).contains("packed"));
        written.filter(|_| !is_packed).map(|it| self.written(it))
    }

    /// The type that `node` spells.
    fn written(self, node: Node<'a>) -> Type {
        let inner = Self { depth: self.depth + 1, ..self };
        (self.depth < MAX_DEPTH / 2).then(|| inner.spelt(node)).flatten().unwrap_or(Type::Unknown)
    }

    fn spelt(self, node: Node<'a>) -> Option<Type> {
        let child = |name| node.child_by_field_name(name);
        let argument =
            || children(child("type_arguments")?).into_iter().next().map(|it| self.written(it));
        let name = self.file.text(child("type").unwrap_or(node)).trim_end_matches("::");
        let is_imported = || {
            let mut uses = children(self.file.tree.root_node())
                .into_iter()
                .filter(|it| it.kind() == "use_declaration");
            uses.any(|it| {
                self.file.mentions(it, name) > 0
                    && !self.file.field(it, "argument").starts_with("std::")
            })
        };
        match node.kind() {
            "reference_type" => Some(self.written(child("type")?)),
            "array_type" => Some(Type::Slice(self.written(child("element")?).into())),
            _ if name == "Self" => self.own_type(node),
            _ if self.only_item("struct_item", name).is_some() => Some(Type::Struct(name.into())),
            _ if matches!(name, "Vec" | "Box") && is_imported() => None,
            _ if name == "Vec" => Some(Type::Slice(argument().unwrap_or(Type::Unknown).into())),
            _ if name == "Box" => argument(),
            _ => number(name).or_else(|| {
                Some(self.written(self.only_item("type_item", name)?.child_by_field_name("type")?))
            }),
        }
    }

    /// The identifier in the pattern that binds the variable `name`.
    pub fn binding(self, name: Node<'a>) -> Option<Node<'a>> {
        let find = |pattern: Node<'a>| {
            descendants(pattern).find(|&it| {
                matches!(it.kind(), "identifier" | "shorthand_field_identifier")
                    && self.file.text(it) == self.file.text(name)
            })
        };
        let bound = |it: Node<'a>| find(it.child_by_field_name("pattern")?);
        let inside = ancestors(name).take_while(|it| it.kind() != "function_item");
        inside.into_iter().find_map(|inner| {
            let parent = inner.parent()?;
            match parent.kind() {
                "block" => {
                    earlier(inner).filter(|it| it.kind() == "let_declaration").find_map(bound)
                }
                "for_expression" if is_field(inner, "body") => bound(parent),
                "match_arm" if is_field(inner, "value") => bound(parent),
                "match_pattern" if is_field(inner, "condition") => find(parent.named_child(0)?),
                "function_item" | "closure_expression" => {
                    let parameters = children(parent.child_by_field_name("parameters")?);
                    parameters
                        .into_iter()
                        .find_map(|it| find(it.child_by_field_name("pattern").unwrap_or(it)))
                }
                "if_expression" | "while_expression" | "let_chain"
                    if !is_field(inner, "alternative") =>
                {
                    let conditions = earlier(inner).flat_map(descendants);
                    conditions.filter(|it| it.kind() == "let_condition").find_map(bound)
                }
                _ => None,
            }
        })
    }

    fn variable(self, name: Node<'a>) -> Option<Type> {
        let Some(bound) = self.binding(name) else {
            let text = self.file.text(name);
            return Some(
                self.written(self.only_item("const_item", text)?.child_by_field_name("type")?),
            );
        };
        let is_plain = |it: &Node| matches!(it.kind(), "reference_pattern" | "mut_pattern");
        let pattern = ancestors(bound).skip(1).take_while(is_plain).last().unwrap_or(bound);
        let owner = pattern.parent()?;
        let child = |name| owner.child_by_field_name(name);
        match owner.kind() {
            "let_declaration" | "parameter" => match child("type") {
                Some(written) => Some(self.written(written)),
                None => Some(self.of(child("value")?)),
            },
            "for_expression" => self.item(child("value")?),
            "tuple_pattern" => {
                let (outer, at) =
                    (owner.parent()?, children(owner).iter().position(|&it| it == pattern)?);
                let value = outer.child_by_field_name("value")?;
                match (outer.kind(), value.kind(), at) {
                    ("let_declaration", "tuple_expression", _) => {
                        Some(self.of(*children(value).get(at)?))
                    }
                    ("for_expression", _, 0) => {
                        method(self.file, value, &["enumerate"]).map(|_| Type::Number(8))
                    }
                    ("for_expression", _, 1) => {
                        self.item(method(self.file, value, &["enumerate"])?)
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// What a `for` over `iterable` yields.
    fn item(self, mut iterable: Node<'a>) -> Option<Type> {
        const SAME: [&str; 9] =
            ["iter", "iter_mut", "into_iter", "rev", "step_by", "copied", "cloned", "skip", "take"];
        while let Some(inner) = method(self.file, iterable, &SAME) {
            iterable = inner;
        }
        match (iterable.kind(), self.of(iterable)) {
            ("parenthesized_expression", Type::Unknown) => self.item(children(iterable).pop()?),
            // Only numbers and characters can be stepped through.
            ("range_expression", _) => Some(Type::Number(0)),
            (_, Type::Slice(element)) => Some(*element),
            _ => None,
        }
    }
}

/// The receiver, if `call` is of one of these methods.
pub fn method<'a>(file: &Parsed, call: Node<'a>, names: &[&str]) -> Option<Node<'a>> {
    let callee =
        call.child_by_field_name("function").filter(|_| call.kind() == "call_expression")?;
    let callee = callee
        .child_by_field_name("function")
        .filter(|_| callee.kind() == "generic_function")
        .unwrap_or(callee);
    callee.child_by_field_name("value").filter(|_| names.contains(&file.field(callee, "field")))
}

fn number(name: &str) -> Option<Type> {
    let bits = name.strip_prefix(['u', 'i', 'f'])?;
    let bits = if bits == "size" { 64 } else { bits.parse::<u64>().ok()? };
    Some(Type::Number(bits / 8))
}

fn literal(text: &str) -> Type {
    let suffix = text.rfind(['u', 'i']).or(text.rfind('f').filter(|_| !text.starts_with("0x")));
    suffix.and_then(|at| number(&text[at..])).unwrap_or(Type::Number(0))
}
