//! What a compilation unit declares outside its functions.

use addr2line::gimli;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{DebugInfo, Entry, MAX_DEPTH};

/// Names are without their namespace, so one can stand for several things.
#[derive(Default)]
pub struct Index {
    /// Variables, and for each enumerator its `enum`.
    pub values: FxHashMap<&'static str, Vec<Entry>>,
    pub types: FxHashMap<&'static str, Vec<Entry>>,
    /// The classes of namespace `std`.
    pub standard: FxHashSet<Entry>,
    /// The functions that have a body, nested ones and methods too.
    pub functions: Vec<Entry>,
}

impl DebugInfo {
    pub(super) fn index(&self, unit: usize) -> &Index {
        self.units[unit].1.get_or_init(|| {
            let mut index = Index::default();
            self.add_namespace(&mut index, self.root(unit), false, 0);
            let mut entries = self.units[unit].0.entries();
            while let Ok(Some(entry)) = entries.next_dfs() {
                if entry.tag() == gimli::DW_TAG_subprogram
                    && !entry.has_attr(gimli::DW_AT_declaration)
                {
                    index.functions.push(Entry { unit, offset: entry.offset() });
                }
            }
            index
        })
    }

    fn add_namespace(&self, index: &mut Index, namespace: Entry, standard: bool, depth: usize) {
        for (entry, tag) in self.children(namespace) {
            let names = match tag {
                gimli::DW_TAG_namespace if depth < MAX_DEPTH => {
                    let is_std =
                        depth == 0 && matches!(self.name(entry), Some("std" | "__gnu_cxx"));
                    self.add_namespace(index, entry, standard || is_std, depth + 1);
                    continue;
                }
                gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type if standard => {
                    index.standard.insert(entry);
                    continue;
                }
                _ if standard => continue,
                gimli::DW_TAG_variable => &mut index.values,
                gimli::DW_TAG_enumeration_type => {
                    let enumerators = self.children(entry).into_iter();
                    for name in enumerators.filter_map(|(child, _)| self.name(child)) {
                        index.values.entry(name).or_default().push(entry);
                    }
                    &mut index.types
                }
                gimli::DW_TAG_typedef
                | gimli::DW_TAG_structure_type
                | gimli::DW_TAG_class_type
                | gimli::DW_TAG_union_type => &mut index.types,
                _ => continue,
            };
            self.name(entry)
                .into_iter()
                .for_each(|name| names.entry(name).or_default().push(entry));
        }
    }
}
