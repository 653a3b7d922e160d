//! The types of the variables that a function of C or C++ sees, from its DWARF.

mod index;
mod scope;

use std::cell::OnceCell;
use std::path::Path;
use std::rc::Rc;

use addr2line::gimli::{self, AttributeValue, DwAt, DwTag, EndianSlice, LittleEndian, UnitOffset};
use object::{Object, ObjectSection};

use self::index::Index;
pub use self::scope::Scope;
use super::binary::with_elf;

type Reader = EndianSlice<'static, LittleEndian>;

/// Damaged DWARF may refer to itself.
const MAX_DEPTH: usize = 32;

/// A type, without its typedefs and `const`.
#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    /// `void`, a function, or something that is not understood.
    Opaque,
    /// Of so many bytes.
    Number(u64),
    /// A named `enum` of C++, whose operators can be overloaded.
    Enum(u64),
    Pointer(Rc<Type>),
    Reference(Rc<Type>),
    Array(Rc<Type>),
    /// Volatile or atomic: to read it is a side effect.
    Volatile(Rc<Type>),
    /// A struct, union or class.
    Record(Entry),
}

/// A data member of a record.
#[derive(Debug)]
pub struct Member {
    pub kind: Type,
    /// Unknown for a static member, a bit-field and a virtual base.
    pub offset: Option<u64>,
    pub bit_field: bool,
}

/// An entry of `.debug_info`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    unit: usize,
    offset: UnitOffset,
}

/// The DWARF of one module.
pub struct DebugInfo {
    dwarf: gimli::Dwarf<Reader>,
    units: Vec<(gimli::Unit<Reader>, OnceCell<Index>)>,
}

impl DebugInfo {
    /// The sections stay in memory until the command ends.
    pub fn load(path: &Path) -> Option<Self> {
        let dwarf = with_elf(path, |elf| {
            let section = |id: gimli::SectionId| {
                let data =
                    elf.section_by_name(id.name()).and_then(|it| it.uncompressed_data().ok());
                Ok::<_, ()>(Reader::new(data.unwrap_or_default().into_owned().leak(), LittleEndian))
            };
            gimli::Dwarf::load(section).ok()
        })?;
        let mut headers = dwarf.units();
        let units = std::iter::from_fn(|| headers.next().ok()?)
            .filter_map(|header| Some((dwarf.unit(header).ok()?, OnceCell::new())))
            .collect();
        Some(Self { dwarf, units })
    }

    fn unit(&self, unit: usize) -> gimli::UnitRef<'_, Reader> {
        self.units[unit].0.unit_ref(&self.dwarf)
    }

    fn root(&self, unit: usize) -> Entry {
        Entry { unit, offset: self.units[unit].0.header.root_offset() }
    }

    fn tag(&self, entry: Entry) -> DwTag {
        self.unit(entry.unit).entry(entry.offset).map_or(gimli::DW_TAG_null, |it| it.tag())
    }

    fn own(&self, entry: Entry, name: DwAt) -> Option<AttributeValue<Reader>> {
        self.unit(entry.unit).entry(entry.offset).ok()?.attr_value(name)
    }

    fn link(&self, entry: Entry, name: DwAt) -> Option<Entry> {
        match self.own(entry, name)? {
            AttributeValue::UnitRef(offset) => Some(Entry { offset, ..entry }),
            AttributeValue::DebugInfoRef(offset) => {
                self.units.iter().enumerate().find_map(|(unit, (parsed, _))| {
                    Some(Entry { unit, offset: offset.to_unit_offset(&parsed.header)? })
                })
            }
            _ => None,
        }
    }

    /// `entry`, and then the entries that it is an instance or the definition of.
    fn origins(&self, entry: Entry) -> impl Iterator<Item = Entry> {
        let next = |&entry: &Entry| {
            (self.link(entry, gimli::DW_AT_abstract_origin))
                .or_else(|| self.link(entry, gimli::DW_AT_specification))
        };
        std::iter::successors(Some(entry), next).take(MAX_DEPTH)
    }

    fn number(&self, entry: Entry, name: DwAt) -> Option<u64> {
        self.origins(entry).find_map(|entry| self.own(entry, name))?.udata_value()
    }

    fn name(&self, entry: Entry) -> Option<&'static str> {
        self.origins(entry).find_map(|entry| {
            let name = self.unit(entry.unit).attr_string(self.own(entry, gimli::DW_AT_name)?);
            str::from_utf8(name.ok()?.slice()).ok()
        })
    }

    fn children(&self, parent: Entry) -> Vec<(Entry, DwTag)> {
        let mut found = Vec::new();
        let unit = &self.units[parent.unit].0;
        let Ok(mut tree) = unit.entries_tree(Some(parent.offset)) else { return found };
        let Ok(mut children) = tree.root().map(|root| root.children()) else { return found };
        while let Ok(Some(child)) = children.next() {
            found.push((Entry { offset: child.entry().offset(), ..parent }, child.entry().tag()));
        }
        found
    }

    fn is_cpp(&self, unit: usize) -> bool {
        use gimli::{DW_LANG_C, DW_LANG_C11, DW_LANG_C17, DW_LANG_C89, DW_LANG_C99};
        let language = self.own(self.root(unit), gimli::DW_AT_language);
        !matches!(
            language,
            Some(AttributeValue::Language(
                DW_LANG_C | DW_LANG_C89 | DW_LANG_C99 | DW_LANG_C11 | DW_LANG_C17
            ))
        )
    }

    /// The type of a variable or a member, or what another type is made from.
    fn type_of(&self, entry: Entry, depth: usize) -> Type {
        let kind = self.origins(entry).find_map(|entry| self.link(entry, gimli::DW_AT_type));
        kind.filter(|_| depth < MAX_DEPTH)
            .map_or(Type::Opaque, |kind| self.as_type(kind, depth + 1))
    }

    fn as_type(&self, entry: Entry, depth: usize) -> Type {
        let inner = || self.type_of(entry, depth);
        let bytes = || self.number(entry, gimli::DW_AT_byte_size).unwrap_or(0);
        match self.tag(entry) {
            gimli::DW_TAG_typedef | gimli::DW_TAG_const_type | gimli::DW_TAG_restrict_type => {
                inner()
            }
            gimli::DW_TAG_enumeration_type
                if self.is_cpp(entry.unit) && self.name(entry).is_some() =>
            {
                Type::Enum(bytes())
            }
            gimli::DW_TAG_base_type | gimli::DW_TAG_enumeration_type => Type::Number(bytes()),
            gimli::DW_TAG_pointer_type => Type::Pointer(inner().into()),
            gimli::DW_TAG_reference_type | gimli::DW_TAG_rvalue_reference_type => {
                Type::Reference(inner().into())
            }
            gimli::DW_TAG_volatile_type | gimli::DW_TAG_atomic_type => {
                Type::Volatile(inner().into())
            }
            gimli::DW_TAG_array_type => {
                self.children(entry).iter().fold(inner(), |kind, _| Type::Array(kind.into()))
            }
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type => {
                Type::Record(self.definition(entry))
            }
            _ => Type::Opaque,
        }
    }

    /// Clang describes a class only in the unit that has its constructor.
    fn definition(&self, record: Entry) -> Entry {
        let is_declared = |entry| self.own(entry, gimli::DW_AT_declaration).is_some();
        let name = self.name(record).filter(|_| is_declared(record) && self.is_cpp(record.unit));
        let defined = |name| {
            (0..self.units.len()).find_map(|unit| match self.index(unit).types.get(name)?[..] {
                [only] if !is_declared(only) => Some(only),
                _ => None,
            })
        };
        name.and_then(defined).unwrap_or(record)
    }

    /// `sizeof`, where it is known.
    pub fn bytes(&self, kind: &Type) -> Option<u64> {
        let bytes = match kind {
            Type::Number(bytes) | Type::Enum(bytes) => Some(*bytes),
            Type::Pointer(_) => Some(8),
            Type::Volatile(inner) => self.bytes(inner),
            Type::Record(entry) => self.number(*entry, gimli::DW_AT_byte_size),
            Type::Opaque | Type::Reference(_) | Type::Array(_) => None,
        };
        bytes.filter(|&bytes| bytes > 0)
    }

    /// The data member `name` of `record`, of one of its bases, or of an unnamed member.
    pub fn member(&self, record: Entry, name: &str) -> Option<Member> {
        self.nested_member(record, name, 0)
    }

    fn nested_member(&self, record: Entry, name: &str, depth: usize) -> Option<Member> {
        let children = self.children(record);
        let is_union = self.tag(record) == gimli::DW_TAG_union_type;
        let offset =
            |entry| self.number(entry, gimli::DW_AT_data_member_location).or(is_union.then_some(0));
        if let Some(&(entry, tag)) = children.iter().find(|it| self.name(it.0) == Some(name)) {
            let bit_field = self.own(entry, gimli::DW_AT_bit_size).is_some();
            let member = Member { kind: self.type_of(entry, 0), offset: offset(entry), bit_field };
            return matches!(tag, gimli::DW_TAG_member | gimli::DW_TAG_variable).then_some(member);
        }
        children.into_iter().filter(|_| depth < MAX_DEPTH).find_map(|(entry, tag)| {
            let nests = tag == gimli::DW_TAG_inheritance
                || tag == gimli::DW_TAG_member && self.name(entry).is_none();
            let Type::Record(inner) = nests.then(|| self.type_of(entry, 0))? else { return None };
            let member = self.nested_member(inner, name, depth + 1)?;
            let offset = member.offset.zip(offset(entry)).and_then(|(a, b)| a.checked_add(b));
            Some(Member { offset, ..member })
        })
    }

    /// For a class template of namespace `std`, its name and its first argument.
    pub fn standard_template(&self, record: Entry) -> Option<(&'static str, Type)> {
        let (name, arguments) = self.name(record)?.split_once('<')?;
        // `vector<bool>` holds bits.
        if !self.index(record.unit).standard.contains(&record) || arguments.starts_with("bool,") {
            return None;
        }
        let first = self.children(record).into_iter().find(|&(entry, tag)| {
            tag == gimli::DW_TAG_template_type_parameter
                || matches!(self.name(entry), Some("value_type" | "element_type"))
        });
        let text = arguments.starts_with("char,").then_some(Type::Number(1));
        Some((name, first.map(|(entry, _)| self.type_of(entry, 0)).or(text)?))
    }
}
