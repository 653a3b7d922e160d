//! Where the hint for an access of C or C++ goes, and under which condition.

use tree_sitter::Node;

use super::names::declared;
use super::value::Context;
use crate::syntax::{
    Parsed, Reason, Spot, ancestors, children, descendants, earlier, is_field, is_word, words,
};

/// Macros that are sure to evaluate their one argument.
const TRANSPARENT: [&str; 5] = ["likely", "unlikely", "LIKELY", "UNLIKELY", "__builtin_expect"];

/// The way from an access up to its statement.
#[derive(Default)]
struct Path {
    /// From the innermost.
    guards: Vec<String>,
    can_trap: bool,
    /// Something that may have a side effect, and may run before the access.
    disturbance: Option<String>,
}

pub fn is_statement(node: Node) -> bool {
    let is_in_head = || {
        is_field(node, "initializer")
            || node
                .parent()
                .is_some_and(|it| matches!(it.kind(), "condition_clause" | "init_statement"))
    };
    (node.kind().ends_with("_statement") && node.kind() != "init_statement"
        || matches!(node.kind(), "declaration" | "for_range_loop"))
        && !is_in_head()
}

impl Context<'_> {
    /// The guard and the spot for a hint of `access`, whose arguments are `text`.
    pub(super) fn place(
        &self,
        access: Node,
        text: &str,
        can_trap: bool,
    ) -> Result<(Option<String>, Spot), Reason> {
        let statement = ancestors(access).find(|&it| is_statement(it));
        let statement = statement.ok_or("the access is outside the body of a function")?;
        self.check_function(statement)?;
        let (mut path, mut top) = (Path { can_trap, ..Path::default() }, access);
        while let Some(parent) = top.parent().filter(|&parent| parent != statement) {
            self.step(&mut path, top, parent)?;
            top = parent;
        }
        if statement.kind() == "declaration" {
            self.step(&mut path, top, statement)?;
        }
        if top.has_error() || statement.kind() == "expression_statement" && statement.has_error() {
            return Err("the statement cannot be parsed, perhaps because of a macro".into());
        }
        if let Some(other) = path.disturbance.filter(|_| path.can_trap) {
            return Err(format!("{other} may run first, and change what the address is read from"));
        }
        path.guards.reverse();
        let guard = match &path.guards[..] {
            [] => None,
            [only] => Some(only.clone()),
            all => Some(format!("({})", all.join(") && ("))),
        };
        let whole = if statement.kind() == "declaration" { statement } else { top };
        self.check_names(whole, &format!("{text} {}", guard.as_deref().unwrap_or_default()))?;
        Ok((guard, self.spot(statement, top)?))
    }

    fn step(&self, path: &mut Path, child: Node, parent: Node) -> Result<(), Reason> {
        let mut guard = |test: Option<Node>, holds: bool| {
            let test = self.operand(test.ok_or_else(|| self.unknown(parent))?);
            let test = test.map_err(|why| format!("the access has a condition, and {why}"))?;
            path.can_trap |= test.can_trap;
            path.guards.push(if holds { test.text } else { format!("!({})", test.text) });
            Ok(())
        };
        let field = |name| parent.child_by_field_name(name);
        let others = match (parent.kind(), self.file.field(parent, "operator")) {
            ("binary_expression", "&&" | "and" | "||" | "or") | ("comma_expression", _)
                if is_field(child, "left") =>
            {
                return Ok(());
            }
            ("binary_expression", "&&" | "and") => return guard(field("left"), true),
            ("binary_expression", "||" | "or") => return guard(field("left"), false),
            ("conditional_expression", _) if is_field(child, "condition") => return Ok(()),
            ("conditional_expression", _) => {
                return guard(field("condition"), is_field(child, "consequence"));
            }
            ("comma_expression" | "condition_clause", _) => {
                return match earlier(child).find(|&other| !self.is_pure(other)) {
                    Some(other) => Err(format!("{} runs first", self.file.quote(other))),
                    None => Ok(()),
                };
            }
            ("call_expression", _) => return self.check_call(parent, child),
            ("declaration", _) => {
                self.check_declaration(parent)?;
                earlier(child).filter_map(|it| it.child_by_field_name("value")).collect()
            }
            ("init_declarator" | "cast_expression" | "compound_literal_expression", _)
                if is_field(child, "value") =>
            {
                Vec::new()
            }
            (
                "parenthesized_expression"
                | "unary_expression"
                | "pointer_expression"
                | "update_expression"
                | "field_expression"
                | "initializer_pair",
                _,
            ) => Vec::new(),
            (
                "binary_expression"
                | "assignment_expression"
                | "subscript_expression"
                | "subscript_argument_list"
                | "argument_list"
                | "initializer_list",
                _,
            ) => children(parent),
            _ => return Err(format!("{} may not evaluate the access", self.file.quote(parent))),
        };
        let others = others.into_iter().flat_map(|it| match it.kind() {
            "subscript_argument_list" if it != child => children(it),
            _ => vec![it],
        });
        if let Some(other) = others.into_iter().find(|&it| it != child && !self.is_pure(it)) {
            path.disturbance = Some(self.file.quote(other));
        }
        Ok(())
    }

    /// A macro may evaluate an argument later, or never.
    fn check_call(&self, call: Node, child: Node) -> Result<(), Reason> {
        let name = self.file.field(call, "function");
        let is_special = matches!(name, "assert" | "typeof" | "__typeof__" | "typeid" | "noexcept")
            || name.starts_with("__builtin_")
            || !name.contains(char::is_lowercase);
        let is_macro = is_special || self.macros.defines(name);
        let is_known = TRANSPARENT.contains(&name) || super::buffers(name).is_some();
        if is_macro && !is_known && !is_field(child, "function") {
            return Err(format!("the access is an argument of the macro `{name}`"));
        }
        Ok(())
    }

    fn check_declaration(&self, declaration: Node) -> Result<(), Reason> {
        let is_once = |it: &Node| matches!(self.file.text(*it), "static" | "thread_local");
        if children(declaration).iter().any(is_once) {
            return Err("a static variable is initialised only once".into());
        }
        // `EACH(item) sum = item->size;` looks like a declaration.
        let kind = declaration.child_by_field_name("type");
        let is_macro = |kind: Node| {
            kind.kind() == "macro_type_specifier"
                || kind.kind() == "type_identifier" && self.macros.defines(self.file.text(kind))
        };
        if declaration.has_error() || kind.is_none_or(is_macro) {
            return Err("the statement cannot be parsed, perhaps because of a macro".into());
        }
        Ok(())
    }

    /// The names in `hint` must mean before `whole` what they mean inside it.
    fn check_names(&self, whole: Node, hint: &str) -> Result<(), Reason> {
        for node in descendants(whole) {
            let changed = match node.kind() {
                "declaration" => declared(node),
                "update_expression" => {
                    let is_shared = |it: &Node| self.file.mentions(whole, self.file.text(*it)) > 1;
                    children(node).into_iter().filter(is_shared).collect()
                }
                _ => continue,
            };
            let mut changed = changed.into_iter().map(|name| self.file.text(name));
            if let Some(name) = changed.find(|&name| has_variable(hint, name)) {
                return Err(format!("`{name}` gets its value in the same statement"));
            }
        }
        Ok(())
    }

    /// A hint has static variables, which some functions may not.
    fn check_function(&self, statement: Node) -> Result<(), Reason> {
        if ancestors(statement).any(|it| it.is_error())
            || !ancestors(statement).any(|it| it.kind() == "compound_statement")
        {
            return Err("the function cannot be parsed, perhaps because of a macro".into());
        }
        let is_function =
            |it: &Node| matches!(it.kind(), "function_definition" | "lambda_expression");
        for function in ancestors(statement).filter(is_function) {
            let body = function.child_by_field_name("body").unwrap_or(function);
            let head = &self.file.text[function.start_byte()..body.start_byte()];
            let bodies = words(head).flat_map(|word| self.macros.named(word, false));
            let head: Vec<_> = words(head).chain(bodies.flat_map(|it| words(&it.body))).collect();
            if head.contains(&"constexpr") || head.contains(&"consteval") {
                return Err("a constexpr function cannot hold a hint".into());
            }
            if !self.scope.is_cpp() && head.contains(&"inline") && !head.contains(&"static") {
                return Err("an inline function that is not static cannot hold a hint".into());
            }
        }
        Ok(())
    }

    /// `top` is the child of `statement` that holds the access.
    fn spot(&self, statement: Node, top: Node) -> Result<Spot, Reason> {
        let (file, parent) = (self.file, statement.parent().unwrap_or(statement));
        let is_loop =
            matches!(statement.kind(), "for_statement" | "while_statement" | "do_statement");
        let is_strict = |text: &str| text.contains("simd") || is_loop && text.contains("collapse");
        let strict = ancestors(statement)
            .filter_map(|it| pragma(file, it))
            .find(|it| is_strict(file.text(*it)));
        match strict.or(pragma(file, statement)) {
            Some(line)
                if file.text(line).contains("omp atomic")
                    && parent.kind() == "compound_statement" =>
            {
                return Ok(Spot::Before(line.start_byte()));
            }
            Some(line) => {
                return Err(format!(
                    "a hint would come between {} and its statement",
                    file.quote(line)
                ));
            }
            None => {}
        }
        if is_loop && !is_field(top, "initializer")
            || parent.kind() == "else_clause" && statement.kind() == "if_statement"
        {
            let is_wrapped = statement.kind() != "for_statement";
            let head = if is_wrapped { children(top).pop().unwrap_or(top) } else { top };
            if head.kind() == "declaration" {
                return Err("the condition declares a variable".into());
            }
            return Ok(Spot::Head(head.start_byte()));
        }
        if statement.kind() == "for_range_loop"
            && statement.child_by_field_name("initializer").is_some()
        {
            return Err("the loop declares a variable first".into());
        }
        // `EACH(item) statement` has no semicolon, and may be a loop.
        let follows_macro = earlier(statement)
            .next()
            .is_some_and(|it| it.has_error() && !file.text(it).ends_with(['}', ';']));
        let is_listed = matches!(parent.kind(), "compound_statement" | "case_statement");
        let is_conditional = parent.kind().starts_with("preproc_");
        let body = statement.byte_range();
        match statement.kind() {
            _ if is_listed && !follows_macro => Ok(Spot::Before(body.start)),
            "declaration" if is_conditional && !follows_macro => Ok(Spot::Before(body.start)),
            "declaration" => Err("braces would hide the variable that is declared".into()),
            _ if statement.has_error() => {
                Err("the statement cannot be parsed, perhaps because of a macro".into())
            }
            // Directives can part an `if` from its `else`.
            "if_statement" if is_conditional || follows_macro => {
                Err("the end of the `if` is not certain".into())
            }
            _ if is_listed || is_conditional => Ok(Spot::Braced { body, after: None }),
            _ if file.text(statement).lines().any(|line| line.trim_start().starts_with('#')) => {
                Err("the statement holds a preprocessor directive".into())
            }
            _ => {
                let mut before =
                    std::iter::successors(statement.prev_sibling(), Node::prev_sibling);
                let after = before.find(|it| it.kind() != "comment").map(|it| it.end_byte());
                Ok(Spot::Braced { body, after })
            }
        }
    }
}

/// Whether `name` is a word of `text`, other than as a member.
fn has_variable(text: &str, name: &str) -> bool {
    text.match_indices(name).any(|(at, _)| {
        let (before, after) = (&text[..at], &text[at + name.len()..]);
        let is_member = before.ends_with('.') || before.ends_with("->");
        !is_member && !before.ends_with(is_word) && !after.starts_with(is_word)
    })
}

/// The `#pragma` that governs `statement`.
fn pragma<'a>(file: &Parsed, statement: Node<'a>) -> Option<Node<'a>> {
    let mut before = earlier(statement).next()?;
    // It may stand in an `#ifdef _OPENMP`.
    while before.kind().starts_with("preproc_if") {
        before = children(before).pop()?;
    }
    let text = file.text(before);
    (before.kind() == "preproc_call" && text.contains("pragma") || text.starts_with("_Pragma"))
        .then_some(before)
}
