//! Proves that an expression of C or C++ has no side effect, and finds its type.
//!
//! Whatever is not understood is refused: calls, overloaded operators, volatile reads, and names
//! whose type is not known.

use std::rc::Rc;

use tree_sitter::Node;

use super::macros::Macros;
use crate::symbols::{Scope, Type};
use crate::syntax::{Layout, MAX_DEPTH, Parsed, Reason, children, descendants};

/// An expression that can be evaluated once more.
#[derive(Clone, Debug)]
pub struct Value {
    /// On one line, and with `v.data()[i]` for the overloaded `v[i]` of a `std::vector`.
    pub text: String,
    pub kind: Type,
    /// Whether it names memory, which has not been read yet.
    pub is_place: bool,
    /// Of that memory, or else of what the value points to.
    pub layout: Layout,
    /// The variable or member that `layout` is reached through.
    pub through: Option<String>,
    /// The variable or member that it is.
    pub name: Option<String>,
    /// A pointer to the element or struct that it is part of.
    pub element: Option<String>,
    pub bit_field: bool,
    /// Whether evaluating it reads through a pointer or divides, and so can crash.
    pub can_trap: bool,
}

impl Value {
    pub fn new(text: String, kind: Type) -> Self {
        Self {
            text,
            kind,
            is_place: false,
            layout: Layout::default(),
            through: None,
            name: None,
            element: None,
            bit_field: false,
            can_trap: false,
        }
    }
}

/// What gives names their meaning.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub file: &'a Parsed,
    pub scope: &'a Scope<'a>,
    pub macros: &'a Macros,
    /// Inside the body of a macro: its arguments, and where it is used.
    pub expansion: Option<&'a Expansion<'a>>,
    pub depth: usize,
}

pub struct Expansion<'a> {
    pub arguments: Vec<(&'a str, Value)>,
    pub context: Context<'a>,
    pub node: Node<'a>,
}

const NUMBER: Type = Type::Number(0);

impl Context<'_> {
    /// The value of `node`, which must be a number or a pointer.
    pub fn read(&self, node: Node) -> Result<Value, Reason> {
        let value = self.value(node)?;
        let kind = match &value.kind {
            Type::Array(element) => {
                return Ok(Value {
                    kind: Type::Pointer(element.clone()),
                    is_place: false,
                    ..value
                });
            }
            Type::Volatile(_) => {
                return Err(format!("{} is volatile or atomic", self.file.quote(node)));
            }
            Type::Record(_) => return Err(self.overloaded(node.parent().unwrap_or(node))),
            Type::Opaque | Type::Reference(_) => return Err(self.unknown(node)),
            _ if !value.is_place => return Ok(value),
            kind => kind.clone(),
        };
        let can_trap = value.can_trap || !value.layout.implicit && value.through.is_some();
        Ok(Value { can_trap, through: value.name, ..Value::new(value.text, kind) })
    }

    /// `node` without reading it.
    pub fn value(&self, node: Node) -> Result<Value, Reason> {
        if self.depth > MAX_DEPTH || node.has_error() {
            return Err(format!("{} cannot be parsed", self.file.quote(node)));
        }
        let inner = Context { depth: self.depth + 1, ..*self };
        let child = |name| node.child_by_field_name(name).ok_or_else(|| self.unknown(node));
        let (text, operator) = (self.file.text(node), self.file.field(node, "operator"));
        let is_verbatim = text.is_ascii() && !text.contains(['\n', '?']);
        match node.kind() {
            "number_literal"
            | "char_literal"
            | "true"
            | "false"
            | "null"
            | "nullptr"
            | "sizeof_expression"
            | "alignof_expression"
            | "offsetof_expression"
                if is_verbatim && !text.contains("++") && !text.contains("--") =>
            {
                Ok(Value::new(text.into(), NUMBER))
            }
            "string_literal" if is_verbatim => {
                let mut value = Value::new(text.into(), Type::Pointer(Type::Number(1).into()));
                value.layout.fixed = true;
                Ok(value)
            }
            "identifier" | "this" => inner.named(node),
            "parenthesized_expression" => {
                let [only] = children(node)[..] else { return Err(self.unknown(node)) };
                inner.value(only).map(|it| Value { text: format!("({})", it.text), ..it })
            }
            "subscript_expression" => inner.subscript(node),
            "field_expression" => inner.member(node, child("argument")?),
            "pointer_expression" if operator == "*" => {
                let pointer = inner.pointer(child("argument")?, &["unique_ptr", "shared_ptr"])?;
                let (text, element) = (format!("*{}", pointer.text), pointer.text.clone());
                inner.pointee(node, pointer, text, element)
            }
            "pointer_expression" => match inner.value(child("argument")?)? {
                Value { kind: Type::Record(_), .. } if self.scope.is_cpp() => {
                    Err(self.overloaded(node))
                }
                place => {
                    let (text, kind) = (format!("&{}", place.text), place.kind.clone().into());
                    Ok(Value { text, kind: Type::Pointer(kind), is_place: false, ..place })
                }
            },
            // The value of `i++` is `i`. `placement` makes sure that nothing else uses `i`.
            "update_expression"
                if self.expansion.is_none()
                    && child("argument")?.kind() == "identifier"
                    && text.ends_with(operator) =>
            {
                inner.operand(child("argument")?)
            }
            "unary_expression" => {
                let it = inner.operand(child("argument")?)?;
                let gap =
                    if it.text.starts_with(['-', '+']) || operator.len() > 1 { " " } else { "" };
                let value = Value::new(format!("{operator}{gap}{}", it.text), NUMBER);
                Ok(Value { can_trap: it.can_trap, ..value })
            }
            "binary_expression" => {
                let (left, right) =
                    (inner.operand(child("left")?)?, inner.operand(child("right")?)?);
                let text = format!("{} {operator} {}", left.text, right.text);
                let divides =
                    matches!(operator, "/" | "%") && child("right")?.kind() != "number_literal";
                let can_trap = left.can_trap || right.can_trap || divides;
                let value = match (&left.kind, operator, &right.kind) {
                    (Type::Pointer(_), "+" | "-", Type::Number(_)) => left,
                    (Type::Number(_), "+", Type::Pointer(_)) => right,
                    _ => Value::new(String::new(), NUMBER),
                };
                Ok(Value { text, can_trap, ..value })
            }
            "conditional_expression" => {
                let [test, yes, no] = ["condition", "consequence", "alternative"]
                    .map(|name| inner.operand(child(name)?));
                let (test, yes, no) = (test?, yes?, no?);
                let text = format!("{} ? {} : {}", test.text, yes.text, no.text);
                let can_trap = test.can_trap || yes.can_trap || no.can_trap;
                let kind = if matches!(yes.kind, Type::Pointer(_)) { yes.kind } else { no.kind };
                Ok(Value { can_trap, ..Value::new(text, kind) })
            }
            "cast_expression" => {
                let (kind, it) = (child("type")?, inner.read(child("value")?)?);
                let text = format!("({}){}", self.file.text(kind), it.text);
                Ok(Value { text, kind: self.written_type(kind)?, ..it })
            }
            "call_expression" => {
                inner.call(node, child("function")?, children(child("arguments")?))
            }
            "update_expression" | "assignment_expression" => {
                Err(format!("{} has a side effect", self.file.quote(node)))
            }
            _ => Err(self.unknown(node)),
        }
    }

    /// Whether evaluating `node` is sure to change nothing.
    pub fn is_pure(&self, node: Node) -> bool {
        self.value(node).is_ok() && descendants(node).all(|it| it.kind() != "update_expression")
    }

    /// The value of `node`, for an operator that an `enum` could overload.
    pub fn operand(&self, node: Node) -> Result<Value, Reason> {
        match self.read(node)? {
            Value { kind: Type::Enum(_), .. } => {
                Err(self.overloaded(node.parent().unwrap_or(node)))
            }
            value => Ok(value),
        }
    }

    /// `node` as a plain pointer. For the standard `classes` that is what `data` or `get` returns.
    fn pointer(&self, node: Node, classes: &[&str]) -> Result<Value, Reason> {
        let value = self.value(node)?;
        let Type::Record(class) = value.kind else { return self.read(node) };
        let standard =
            self.scope.info.standard_template(class).filter(|it| classes.contains(&it.0));
        let (class, element) =
            standard.ok_or_else(|| self.overloaded(node.parent().unwrap_or(node)))?;
        // The text of a macro stays as it is.
        if self.expansion.is_some() {
            return Err(self.overloaded(node));
        }
        Ok(contents(value, class, element))
    }

    fn subscript(&self, node: Node) -> Result<Value, Reason> {
        const CLASSES: [&str; 5] = ["vector", "array", "span", "basic_string", "unique_ptr"];
        let listed = node.child_by_field_name("indices").map(children).unwrap_or_default();
        let index = node.child_by_field_name("index").or(listed.first().copied());
        let (Some(base), Some(index), 0..=1) =
            (node.child_by_field_name("argument"), index, listed.len())
        else {
            return Err(self.unknown(node));
        };
        let (pointer, index) = (self.pointer(base, &CLASSES)?, self.read(index)?);
        let text = format!("{}[{}]", pointer.text, index.text);
        let element = format!("{} + ({})", pointer.text, index.text);
        let element = if self.scope.is_cpp() { element } else { format!("&{text}") };
        let can_trap = pointer.can_trap || index.can_trap;
        self.pointee(node, Value { can_trap, ..pointer }, text, element)
    }

    fn pointee(
        &self,
        node: Node,
        pointer: Value,
        text: String,
        element: String,
    ) -> Result<Value, Reason> {
        let Type::Pointer(kind) = &pointer.kind else { return Err(self.unknown(node)) };
        let layout = Layout {
            fixed: pointer.layout.fixed,
            element_bytes: self.scope.info.bytes(kind),
            offset: Some(0),
            ..Layout::default()
        };
        let through = pointer.through.or(Some(String::new()));
        let place = Value::new(text, Type::clone(kind));
        Ok(Value {
            is_place: true,
            layout,
            through,
            element: Some(element),
            can_trap: pointer.can_trap,
            ..place
        })
    }

    /// The struct on the left of the `.` or `->` of `node`, with that operator ending its text.
    pub fn holder(&self, node: Node, left: Node) -> Result<Value, Reason> {
        if self.file.field(node, "operator") != "->" {
            return self.value(left).map(|it| Value { text: format!("{}.", it.text), ..it });
        }
        let pointer = self.pointer(left, &["unique_ptr", "shared_ptr"])?;
        let (text, element) = (format!("{}->", pointer.text), pointer.text.clone());
        self.pointee(node, pointer, text, element)
    }

    fn member(&self, node: Node, left: Node) -> Result<Value, Reason> {
        let (holder, name) = (self.holder(node, left)?, self.file.field(node, "field"));
        let (record, is_volatile) = match &holder.kind {
            Type::Volatile(inner) => (&**inner, true),
            kind => (kind, false),
        };
        let Type::Record(record) = record else { return Err(self.unknown(node)) };
        let member = self.scope.info.member(*record, name).ok_or_else(|| self.unknown(node))?;
        let offset = holder.layout.offset.zip(member.offset).and_then(|(a, b)| a.checked_add(b));
        let value = Value {
            text: format!("{}{name}", holder.text),
            kind: if is_volatile { Type::Volatile(member.kind.into()) } else { member.kind },
            layout: Layout { offset, ..holder.layout.clone() },
            name: Some(name.into()),
            bit_field: member.bit_field,
            ..holder
        };
        Ok(referent(value))
    }

    pub fn unknown(&self, node: Node) -> Reason {
        format!("the meaning of {} is not known", self.file.quote(node))
    }

    pub fn overloaded(&self, node: Node) -> Reason {
        format!("{} may call an overloaded operator", self.file.quote(node))
    }
}

/// What `value` refers to if it is a reference, and else `value`.
pub fn referent(value: Value) -> Value {
    let Type::Reference(kind) = &value.kind else { return value };
    let layout = Layout { implicit: true, ..Layout::default() };
    let can_trap = value.can_trap || !value.layout.implicit && value.through.is_some();
    Value { kind: Type::clone(kind), layout, through: None, element: None, can_trap, ..value }
}

/// The pointer to the elements of `object`, which is of the standard `class`.
pub fn contents(object: Value, class: &str, element: Type) -> Value {
    let method = if class.ends_with("_ptr") { "get" } else { "data" };
    let element = match element {
        Type::Array(element) if class.ends_with("_ptr") => element,
        element => Rc::new(element),
    };
    let dot = if object.text.ends_with(['.', '>']) { "" } else { "." };
    let mut pointer = Value::new(format!("{}{dot}{method}()", object.text), Type::Pointer(element));
    pointer.layout.fixed = class == "array" && object.layout.fixed;
    pointer.can_trap = object.can_trap || !object.layout.implicit && object.through.is_some();
    Value { through: object.name, ..pointer }
}
