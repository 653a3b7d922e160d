//! Finds the memory accesses of a statement in its syntax tree, and how each can be hinted safely.
//!
//! A hint that is planned here evaluates nothing that its statement would not, and runs only when
//! the access does. Which access faulted, and whether a hint pays, is for `analysis` to say.

pub mod c;
pub mod edit;
pub mod rust;

use std::ops::Range;
use std::path::PathBuf;

use tree_sitter::{Node, Parser, Tree};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// Generated code can nest deeper than our stack.
const MAX_DEPTH: usize = 100;
/// In a longer loop, the few instructions of a hint that hits are lost among the others.
const TIGHT_LOOP_BYTES: usize = 400;
/// How many statements back a load can be, whose line the optimiser has moved to its use.
const FEEDING_STATEMENTS: usize = 4;

/// Why there is no hint, in words that follow "leave this alone:".
pub type Reason = String;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Language {
    C,
    Cpp,
    Rust,
}

/// A source file and its syntax tree.
#[derive(Debug)]
pub struct Parsed {
    pub path: PathBuf,
    pub language: Language,
    pub bytes: Vec<u8>,
    /// What was parsed: `bytes` in UTF-8, with everything at the same offset.
    text: String,
    tree: Tree,
    line_starts: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Read,
    Write,
    Update,
}

/// Somewhere that a pointer gets its value.
#[derive(Clone, Debug)]
pub struct Definition {
    pub span: Range<usize>,
    /// Whether the value comes straight from an allocator.
    pub allocates: bool,
}

/// What the source says of the memory that an access touches.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// In static data or on the stack, which are never far.
    pub fixed: bool,
    /// Reached through `this` or a reference, with no pointer in sight.
    pub implicit: bool,
    /// Of a number or a pointer that is accessed.
    pub width: Option<u64>,
    /// The size of the array element or struct that it lies in, and how far into that.
    pub element_bytes: Option<u64>,
    pub offset: Option<u64>,
}

/// An expression that touches memory.
#[derive(Debug)]
pub struct Access {
    pub span: Range<usize>,
    /// The expression that uses it, to which the compiler may give the load.
    pub user: Range<usize>,
    pub usage: Usage,
    pub reach: Reach,
    pub layout: Layout,
    /// Those of the pointer or container that it goes through.
    pub definitions: Vec<Definition>,
    /// It is in an earlier statement, which computes a variable for the one that was asked about.
    pub feeds: bool,
    pub in_tight_loop: bool,
    pub plan: Result<Plan, Reason>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// One value.
    Value,
    /// A buffer that is handed to a library function.
    Buffer,
    /// A whole slice, through an iterator.
    Scan,
}

/// A hint without its options.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub address: String,
    /// The start of the element or struct, for a hint that covers all of it.
    pub element: Option<String>,
    /// The length of a buffer, unless the address implies it.
    pub size: Option<String>,
    /// The condition under which the statement makes the access.
    pub guard: Option<String>,
    pub spot: Spot,
}

/// Where a hint goes, in bytes of the file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Spot {
    /// In front of the statement of a block that starts here.
    Before(usize),
    /// In new braces with `body`, which are opened at `after` if that is on an earlier line.
    Braced { body: Range<usize>, after: Option<usize> },
    /// Into the C expression that starts here, in the head of a loop or an `else if`.
    Head(usize),
    /// In the place of this iterator.
    Iterator(Range<usize>),
}

impl Parsed {
    pub fn new(path: PathBuf, bytes: Vec<u8>, language: Language) -> Option<Self> {
        let start = if bytes.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        let mut text = " ".repeat(start);
        for chunk in bytes[start..].utf8_chunks() {
            text += chunk.valid();
            text.extend(chunk.invalid().iter().map(|_| '?'));
        }
        let grammar = match language {
            Language::C => tree_sitter_c::LANGUAGE,
            Language::Cpp => tree_sitter_cpp::LANGUAGE,
            Language::Rust => tree_sitter_rust::LANGUAGE,
        };
        let mut parser = Parser::new();
        parser.set_language(&grammar.into()).ok()?;
        let tree = parser.parse(without_designators(&text), None)?;
        let ends = text.match_indices('\n').map(|(at, _)| at + 1);
        let line_starts = [start].into_iter().chain(ends).collect();
        Some(Self { path, language, bytes, text, tree, line_starts })
    }

    pub fn is_rust(&self) -> bool {
        self.language == Language::Rust
    }

    /// Whether it has a `#line` directive.
    pub fn renumbers_lines(&self) -> bool {
        let directives = self.text.lines().filter_map(|line| line.trim_start().strip_prefix('#'));
        !self.is_rust() && directives.into_iter().any(|it| it.trim_start().starts_with("line "))
    }

    /// The bytes of a line, from 1, without its end.
    pub fn line(&self, number: u32) -> Option<Range<usize>> {
        let start = *self.line_starts.get((number as usize).checked_sub(1)?)?;
        let text = self.text[start..].lines().next()?;
        Some(start..start + text.len())
    }

    /// The number of the line that holds `offset`.
    pub fn line_at(&self, offset: usize) -> u32 {
        let number = self.line_starts.partition_point(|&start| start <= offset).max(1);
        number.try_into().unwrap_or(u32::MAX)
    }

    /// Where a column is, from 1. Compilers of C count bytes, and rustc counts characters.
    pub fn offset(&self, line: u32, column: u32) -> Option<usize> {
        let (line, column) = (self.line(line)?, (column as usize).checked_sub(1)?);
        let column = match self.language {
            Language::Rust => self.text[line.clone()].char_indices().nth(column)?.0,
            _ => column,
        };
        Some(line.start + column).filter(|offset| line.contains(offset))
    }

    fn line_start(&self, offset: usize) -> usize {
        self.line_starts[self.line_at(offset) as usize - 1]
    }

    fn begins_line(&self, offset: usize) -> bool {
        self.text[self.line_start(offset)..offset].trim().is_empty()
    }

    fn text(&self, node: Node) -> &str {
        &self.text[node.byte_range()]
    }

    /// The text of a child, or nothing.
    fn field(&self, node: Node, name: &str) -> &str {
        node.child_by_field_name(name).map_or("", |child| self.text(child))
    }

    /// The smallest node at a column, or around the whole line if the column is not known.
    fn node_at(&self, line: u32, column: u32) -> Option<Node<'_>> {
        let span = self.offset(line, column).map(|at| at..at + 1).or_else(|| {
            let line = self.line(line)?;
            let text = &self.text[line.clone()];
            let start = line.end - text.trim_start().len();
            (start < line.end).then(|| start..start + 1)
        })?;
        self.tree.root_node().descendant_for_byte_range(span.start, span.end)
    }

    /// How often `name` occurs in `node` as an identifier.
    fn mentions(&self, node: Node, name: &str) -> usize {
        descendants(node).filter(|it| it.kind() == "identifier" && self.text(*it) == name).count()
    }

    /// `node` as it is quoted in a reason.
    fn quote(&self, node: Node) -> String {
        let words = self.text(node).split_whitespace().collect::<Vec<_>>().join(" ");
        match words.char_indices().nth(50) {
            Some((end, _)) => format!("`{}...`", &words[..end]),
            None => format!("`{words}`"),
        }
    }
}

/// `text` without the dots of `hint_fault(p, .mut = 1)`, which no grammar of C allows.
fn without_designators(text: &str) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for (start, _) in text.match_indices("hint_fault(") {
        let call = text[start..].split(';').next().unwrap_or_default();
        let follows_comma = |&at: &usize| call[..at].trim_end().ends_with(',');
        let dots = call.match_indices('.').map(|(at, _)| at).filter(follows_comma);
        dots.for_each(|at| bytes[start + at] = b' ');
    }
    bytes
}

/// `node` and what encloses it, from the inside.
fn ancestors(node: Node<'_>) -> impl Iterator<Item = Node<'_>> {
    std::iter::successors(Some(node), Node::parent)
}

/// The named children, comments aside.
fn children(node: Node<'_>) -> Vec<Node<'_>> {
    node.named_children(&mut node.walk())
        .filter(|child| !child.kind().ends_with("comment"))
        .collect()
}

/// `node` and all that it holds, in the order of the text.
fn descendants(node: Node<'_>) -> impl Iterator<Item = Node<'_>> {
    descendants_within(node, |_| true)
}

/// The same, without the children of `node` and below that are not `wanted`.
fn descendants_within<'a>(
    node: Node<'a>,
    wanted: impl Fn(Node) -> bool,
) -> impl Iterator<Item = Node<'a>> {
    let mut pending = vec![node];
    std::iter::from_fn(move || {
        let node = pending.pop()?;
        pending.extend(children(node).into_iter().rev().filter(|&child| wanted(child)));
        Some(node)
    })
}

/// The named siblings before `node`, from the nearest, comments aside.
fn earlier(node: Node<'_>) -> impl Iterator<Item = Node<'_>> {
    let mut siblings = node.parent().map(children).unwrap_or_default();
    siblings.retain(|sibling| sibling.end_byte() <= node.start_byte());
    siblings.into_iter().rev()
}

/// Whether `child` is the field `name` of its parent.
fn is_field(child: Node, name: &str) -> bool {
    child.parent().and_then(|parent| parent.child_by_field_name(name)) == Some(child)
}

/// `node` with the parentheses around it.
fn with_parentheses(node: Node<'_>) -> Node<'_> {
    let outer = ancestors(node).skip(1).take_while(|it| it.kind() == "parenthesized_expression");
    outer.last().unwrap_or(node)
}

fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// The identifiers and numbers of `text`.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character| !is_word(character)).filter(|word| !word.is_empty())
}
