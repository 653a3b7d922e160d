//! Looks a name up in the dynamic symbols of a loaded ELF file, as the loader would.

use zerocopy::FromBytes;

use super::memory::Memory;

const STRINGS: u64 = 5;
const SYMBOLS: u64 = 6;
const GNU_HASH: u64 = 0x6fff_fef5;
/// No linker makes a longer chain in a hash table.
const MAX_CHAIN: u64 = 1024;

#[repr(C)]
#[derive(FromBytes)]
struct Symbol {
    name: u32,
    _kind: u16,
    section: u16,
    value: u64,
    _bytes: u64,
}

pub struct Exports<'a> {
    memory: &'a Memory,
    bias: u64,
    strings: u64,
    symbols: u64,
    hashes: u64,
}

impl<'a> Exports<'a> {
    /// `dynamic` is the dynamic section of a file to whose addresses the loader added `bias`.
    pub fn new(memory: &'a Memory, dynamic: &[u8], bias: u64) -> Option<Self> {
        let table = |wanted| {
            let entries = dynamic.chunks(16).filter_map(|it| <[u64; 2]>::read_from_bytes(it).ok());
            let [_, address] = entries.take_while(|it| it[0] != 0).find(|it| it[0] == wanted)?;
            // The loader relocates the section only if it is writable.
            Some(if address < bias { address + bias } else { address })
        };
        let (strings, symbols, hashes) = (table(STRINGS)?, table(SYMBOLS)?, table(GNU_HASH)?);
        Some(Self { memory, bias, strings, symbols, hashes })
    }

    /// Entry `index` of the array at `start`.
    fn entry<T: FromBytes>(&self, start: u64, index: u64) -> Option<T> {
        let bytes = size_of::<T>() as u64;
        T::read_from_bytes(&self.memory.copy(start.checked_add(index * bytes)?, bytes)?).ok()
    }

    /// Where the file defines `name`.
    pub fn address(&self, name: &str) -> Option<u64> {
        let hash =
            name.bytes().fold(5381u32, |hash, it| hash.wrapping_mul(33).wrapping_add(it.into()));
        let [buckets, unhashed, filter_words, _] = self.entry::<[u32; 4]>(self.hashes, 0)?;
        let heads = self.hashes + 16 + 8 * u64::from(filter_words);
        let chains = heads + 4 * u64::from(buckets);
        let first = u64::from(self.entry::<u32>(heads, hash.checked_rem(buckets)?.into())?);
        for index in first..first + MAX_CHAIN {
            let link: u32 = self.entry(chains, index.checked_sub(unhashed.into())?)?;
            if link | 1 == hash | 1 {
                let symbol: Symbol = self.entry(self.symbols, index)?;
                let start = self.strings.checked_add(symbol.name.into())?;
                let found = self.memory.copy(start, name.len() as u64 + 1)?;
                if symbol.section != 0 && found.strip_suffix(&[0]) == Some(name.as_bytes()) {
                    return Some(self.bias.wrapping_add(symbol.value));
                }
            }
            if link & 1 == 1 {
                break;
            }
        }
        None
    }
}
