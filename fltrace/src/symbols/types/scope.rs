//! The names that one function sees.

use std::path::PathBuf;

use addr2line::gimli;

use super::{DebugInfo, Entry, MAX_DEPTH, Member, Type};

/// A function as it was compiled: for a template, one of its instances.
pub struct Scope<'a> {
    pub info: &'a DebugInfo,
    function: Entry,
    /// The unit of its source, which under link-time optimisation is not that of its code.
    unit: usize,
    /// Parameters and variables, from all its blocks.
    locals: Vec<(&'static str, Entry)>,
}

impl DebugInfo {
    /// The function at `address`, once `inlined` levels of inlining are stepped out of.
    pub fn scope_at(&self, address: u64, inlined: usize) -> Option<Scope<'_>> {
        let covers = |entry: Entry| {
            let unit = self.unit(entry.unit);
            let ranges = unit.entry(entry.offset).and_then(|entry| unit.die_ranges(&entry));
            ranges.is_ok_and(|mut ranges| {
                std::iter::from_fn(|| ranges.next().ok()?)
                    .any(|range| (range.begin..range.end).contains(&address))
            })
        };
        let unit = (0..self.units.len()).find(|&unit| covers(self.root(unit)))?;
        let outermost = self.index(unit).functions.iter().copied().find(|&entry| covers(entry))?;
        let inner = |&entry: &Entry| {
            let mut calls = self.in_blocks(entry, 0).into_iter();
            Some(calls.find(|it| it.1 == gimli::DW_TAG_inlined_subroutine && covers(it.0))?.0)
        };
        let chain: Vec<_> = std::iter::successors(Some(outermost), inner).collect();
        Some(self.scope(chain[chain.len() - 1 - inlined % chain.len()]))
    }

    fn scope(&self, function: Entry) -> Scope<'_> {
        let locals = self.origins(function).flat_map(|entry| self.in_blocks(entry, 0));
        let locals = locals
            .filter(|it| matches!(it.1, gimli::DW_TAG_variable | gimli::DW_TAG_formal_parameter))
            .filter_map(|(entry, _)| Some((self.name(entry)?, entry)));
        let unit = self.origins(function).last().unwrap_or(function).unit;
        Scope { info: self, function, unit, locals: locals.collect() }
    }

    fn in_blocks(&self, entry: Entry, depth: usize) -> Vec<(Entry, gimli::DwTag)> {
        let opened = |(child, tag)| match tag {
            gimli::DW_TAG_lexical_block if depth < 4 * MAX_DEPTH => {
                self.in_blocks(child, depth + 1)
            }
            _ => vec![(child, tag)],
        };
        self.children(entry).into_iter().flat_map(opened).collect()
    }
}

impl Scope<'_> {
    pub fn is_cpp(&self) -> bool {
        self.info.is_cpp(self.unit)
    }

    pub fn is_inlined(&self) -> bool {
        self.info.tag(self.function) == gimli::DW_TAG_inlined_subroutine
    }

    /// Every function that was compiled from the same source.
    pub fn instances(&self) -> Vec<Self> {
        let info = self.info;
        let line = |entry| info.number(entry, gimli::DW_AT_decl_line);
        let name = |entry| info.name(entry).and_then(|name| name.split('<').next());
        let wanted = (line(self.function), name(self.function));
        let all = (0..info.units.len()).flat_map(|unit| &info.index(unit).functions);
        let same = all.filter(|&&entry| line(entry) == wanted.0 && name(entry) == wanted.1);
        same.map(|&entry| info.scope(entry)).collect()
    }

    /// The file that its unit was compiled from.
    pub fn main_file(&self) -> Option<PathBuf> {
        Some(self.directories().pop()?.join(self.info.name(self.info.root(self.unit))?))
    }

    /// The directories that its unit took files from, and last the one that it was compiled in.
    pub fn directories(&self) -> Vec<PathBuf> {
        let unit = self.info.unit(self.unit);
        let path = |text: super::Reader| PathBuf::from(&*text.to_string_lossy());
        let home = unit.comp_dir.map(path).unwrap_or_default();
        let named = unit.line_program.iter().flat_map(|it| it.header().include_directories());
        let named = named.filter_map(|name| Some(home.join(path(unit.attr_string(*name).ok()?))));
        named.chain([home.clone()]).collect()
    }

    /// The local variable `name`. Of several, the one that is declared on `line`.
    pub fn local(&self, name: &str, line: Option<u32>) -> Option<Type> {
        let named = || self.locals.iter().filter(|it| it.0 == name).map(|it| it.1);
        let is_there =
            |&entry: &Entry| self.info.number(entry, gimli::DW_AT_decl_line) == line.map(u64::from);
        let kind = |entry| self.info.type_of(entry, 0);
        agreed(named().filter(is_there).map(kind)).or_else(|| agreed(named().map(kind)))
    }

    /// The data member `name` of `*this`, and the class.
    pub fn member(&self, name: &str) -> Option<(Member, Type)> {
        let classes = self.locals.iter().filter(|it| matches!(it.0, "this" | "__closure"));
        classes.into_iter().find_map(|&(_, this)| {
            let Type::Pointer(class) = self.info.type_of(this, 0) else { return None };
            let Type::Record(entry) = *class else { return None };
            Some((self.info.member(entry, name)?, Type::Record(entry)))
        })
    }

    /// The variable or enumerator `name` outside every function.
    pub fn global(&self, name: &str) -> Option<Type> {
        let info = self.info;
        let kind = |&entry: &Entry| match info.tag(entry) {
            gimli::DW_TAG_variable => info.type_of(entry, 0),
            _ => info.as_type(entry, 0),
        };
        // Clang describes an `extern` variable only where it is defined.
        let exported = (0..info.units.len()).filter_map(|unit| {
            let is_exported = |&entry: &Entry| {
                info.origins(entry).any(|it| info.own(it, gimli::DW_AT_external).is_some())
            };
            info.index(unit).values.get(name).filter(|entries| entries.iter().all(is_exported))
        });
        let entries = info.index(self.unit).values.get(name).into_iter().chain(exported).next()?;
        agreed(entries.iter().map(kind))
    }

    /// The typedef, struct or class `name`.
    pub fn named_type(&self, name: &str) -> Option<Type> {
        let entries = self.info.index(self.unit).types.get(name)?;
        agreed(entries.iter().map(|&entry| self.info.as_type(entry, 0)))
    }
}

/// The type that all of `kinds` are.
fn agreed(mut kinds: impl Iterator<Item = Type>) -> Option<Type> {
    let first = kinds.next()?;
    kinds.all(|kind| kind == first).then_some(first)
}
