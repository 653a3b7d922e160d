//! The values of names and calls: variables, macros, casts, and a few methods of the standard library.

use tree_sitter::Node;

use super::names::local_declaration;
use super::value::{Context, Expansion, Value, contents, referent};
use crate::symbols::Type;
use crate::syntax::{Layout, MAX_DEPTH, Parsed, Reason, children, descendants};

const CONTAINERS: [&str; 4] = ["vector", "array", "span", "basic_string"];
/// A macro's body is parsed apart, which costs more than a level of an expression.
const MACRO_DEPTH: usize = MAX_DEPTH / 8;

impl Context<'_> {
    pub(super) fn named(&self, node: Node) -> Result<Value, Reason> {
        let name = self.file.text(node);
        let argument = self.expansion.and_then(|it| it.arguments.iter().find(|it| it.0 == name));
        if let Some((_, value)) = argument {
            return Ok(value.clone());
        }
        let (file, at) = self.use_site(node);
        let declaration = local_declaration(file, at, name);
        if declaration.is_none() && !self.macros.named(name, false).is_empty() {
            return self.expand(node, name, None);
        }
        let variable = |kind| {
            let layout = Layout { fixed: true, ..Layout::default() };
            Value {
                is_place: true,
                layout,
                name: Some(name.into()),
                ..Value::new(name.into(), kind)
            }
        };
        let local = self.scope.local(name, declaration.map(|it| file.line_at(it.start_byte())));
        let member = || {
            let (member, class) = self.scope.member(name)?;
            let element_bytes = self.scope.info.bytes(&class);
            let layout = Layout {
                implicit: true,
                element_bytes,
                offset: member.offset,
                ..Layout::default()
            };
            Some(Value { layout, bit_field: member.bit_field, ..variable(member.kind) })
        };
        let value = match declaration {
            // A lambda has what it captures as members.
            Some(_) => local.map(variable).or_else(member),
            None => match (member().or_else(|| self.scope.global(name).map(variable)), local) {
                // A macro may have declared a local variable that hides the other.
                (Some(outer), Some(local)) => (outer.kind == local).then_some(outer),
                (outer, local) => outer.or(local.map(variable)),
            },
        };
        value.map(referent).ok_or_else(|| {
            format!("the debug information has no type for `{name}`, which needs -g and not -g1")
        })
    }

    /// The file and the node at which `node` is evaluated, once macros are expanded.
    fn use_site<'a>(&'a self, node: Node<'a>) -> (&'a Parsed, Node<'a>) {
        self.expansion.map_or((self.file, node), |it| it.context.use_site(it.node))
    }

    pub(super) fn call(
        &self,
        node: Node,
        callee: Node,
        arguments: Vec<Node>,
    ) -> Result<Value, Reason> {
        let name = self.file.text(callee);
        let refusal = || format!("{} calls a function", self.file.quote(node));
        if !self.macros.named(name, true).is_empty() {
            return self.expand(node, name, Some(&arguments));
        }
        match (callee.kind(), &arguments[..]) {
            ("field_expression", []) => {
                let left = callee.child_by_field_name("argument").ok_or_else(refusal)?;
                let object = self.holder(callee, left)?;
                let Type::Record(class) = object.kind else { return Err(refusal()) };
                let (class, element) =
                    self.scope.info.standard_template(class).ok_or_else(refusal)?;
                let (method, is_container) =
                    (self.file.field(callee, "field"), CONTAINERS.contains(&class));
                let text = format!("{}{method}()", object.text);
                let pointer = contents(object, class, element);
                match (method, is_container) {
                    ("data", true) => Ok(pointer),
                    ("get", false) if matches!(class, "unique_ptr" | "shared_ptr") => Ok(pointer),
                    ("size" | "empty", true) => Ok(Value {
                        can_trap: pointer.can_trap,
                        ..Value::new(text, Type::Number(8))
                    }),
                    _ => Err(refusal()),
                }
            }
            (_, &[value, likely]) if name == "__builtin_expect" && self.is_pure(likely) => {
                self.read(value).map(|it| Value { text: format!("({})", it.text), ..it })
            }
            (_, &[value]) => {
                // Without the typedefs, a cast looks like a call.
                let kind = match (callee.kind(), &children(callee)[..]) {
                    ("template_function", &[cast, list])
                        if matches!(self.file.text(cast), "static_cast" | "reinterpret_cast") =>
                    {
                        children(list).first().and_then(|&kind| self.written_type(kind).ok())
                    }
                    ("parenthesized_expression", &[kind]) => self.scalar_type(kind),
                    _ => self.scalar_type(callee),
                };
                let (kind, it) = (kind.ok_or_else(refusal)?, self.read(value)?);
                Ok(Value { text: format!("{name}({})", it.text), kind, ..it })
            }
            _ => Err(refusal()),
        }
    }

    /// The number or pointer type that a cast names.
    pub(super) fn written_type(&self, descriptor: Node) -> Result<Type, Reason> {
        let (text, unknown) = (self.file.text(descriptor), || self.unknown(descriptor));
        let base = descriptor.child_by_field_name("type").ok_or_else(unknown)?;
        if text.contains(['\n', '[', '(', '&']) || text.contains("volatile") {
            return Err(unknown());
        }
        let stars = descendants(descriptor).filter(|it| it.kind() == "abstract_pointer_declarator");
        match stars.count() {
            0 => self.scalar_type(base).ok_or_else(unknown),
            stars => {
                let base = self.base_type(base).unwrap_or(Type::Opaque);
                Ok((0..stars).fold(base, |kind, _| Type::Pointer(kind.into())))
            }
        }
    }

    fn scalar_type(&self, name: Node) -> Option<Type> {
        self.base_type(name).filter(|kind| matches!(kind, Type::Number(_) | Type::Pointer(_)))
    }

    fn base_type(&self, node: Node) -> Option<Type> {
        let name = node.child_by_field_name("name").map_or(node, |name| name);
        let bytes = match self.file.text(name) {
            "void" => return Some(Type::Opaque),
            "char" | "unsigned char" | "int8_t" | "uint8_t" => 1,
            "int" | "unsigned" | "unsigned int" | "float" | "int32_t" | "uint32_t" => 4,
            "long" | "unsigned long" | "double" | "int64_t" | "uint64_t" | "size_t"
            | "uintptr_t" => 8,
            _ if matches!(name.kind(), "primitive_type" | "sized_type_specifier") => 0,
            name => return self.scope.named_type(name),
        };
        Some(Type::Number(bytes))
    }

    /// The use of a macro, if every definition of it is free of side effects.
    fn expand(&self, node: Node, name: &str, arguments: Option<&[Node]>) -> Result<Value, Reason> {
        let refusal = || format!("the macro `{name}` may have a side effect");
        let given = arguments.unwrap_or_default();
        if !given.iter().all(|&argument| self.is_pure(argument)) {
            return Err(refusal());
        }
        let values: Vec<_> = given.iter().map(|&it| self.value(it)).collect::<Result<_, _>>()?;
        // The body may take the text of an argument apart, so that must stay as it is.
        let squeezed = |text: &str| text.split_whitespace().collect::<String>();
        if self.expansion.is_none()
            && given
                .iter()
                .zip(&values)
                .any(|(&it, value)| squeezed(self.file.text(it)) != squeezed(&value.text))
        {
            return Err(self.overloaded(node));
        }
        let texts: Vec<_> = values.iter().map(|value| &*value.text).collect();
        let text =
            arguments.map_or_else(|| name.into(), |_| format!("{name}({})", texts.join(", ")));
        let mut agreed: Option<Value> = None;
        for definition in self.macros.named(name, arguments.is_some()) {
            let parameters = definition.parameters.as_deref().unwrap_or_default();
            let source = format!("int value = (\n{}\n);", definition.body).into_bytes();
            let file = Parsed::new(name.into(), source, self.file.language).ok_or_else(refusal)?;
            let body =
                descendants(file.tree.root_node()).find_map(|it| it.child_by_field_name("value"));
            let body = body.and_then(|body| children(body).pop());
            let is_whole = !file.tree.root_node().has_error() && parameters.len() == values.len();
            let body = body.filter(|_| is_whole).ok_or_else(refusal)?;
            let arguments = parameters.iter().map(String::as_str).zip(values.clone()).collect();
            let expansion = Some(&Expansion { arguments, context: *self, node });
            let inside =
                Context { file: &file, expansion, depth: self.depth + MACRO_DEPTH, ..*self };
            let value = inside.value(body).map_err(|_| refusal())?;
            // Without parentheses, the operators around the macro could bind to a part of it.
            let binds = matches!(
                body.kind(),
                "parenthesized_expression"
                    | "identifier"
                    | "subscript_expression"
                    | "field_expression"
            );
            let is_number = |it: &Value| matches!(it.kind, Type::Number(_));
            let differs = agreed.as_ref().is_some_and(|other| {
                other.kind != value.kind && !(is_number(other) && is_number(&value))
            });
            if differs || !binds && !is_number(&value) {
                return Err(self.unknown(node));
            }
            let can_trap = value.can_trap || agreed.is_some_and(|other| other.can_trap);
            agreed = Some(Value { text: text.clone(), element: None, can_trap, ..value });
        }
        agreed.ok_or_else(refusal)
    }
}
