//! What read-ahead may see of the program's memory.

use farmem_pages::contents::WORD_BYTES;
use farmem_pages::regions::{Exit, Regions};
use farmem_pages::{Page, PageTable, Run};

/// The program's pages, and a way to read those that are resident.
#[derive(Clone, Copy)]
pub struct Memory<'a> {
    /// The state of each page.
    pub table: &'a PageTable,
    /// The managed mappings.
    pub regions: &'a Regions,
    /// Fills a prefix of some words from an address, and gives its length. It stops at a missing page
    /// without trapping, but ignores protections.
    pub peek: &'a dyn Fn(usize, &mut [usize]) -> usize,
}

impl Memory<'_> {
    /// Fills a prefix of `words` from `address`, as far as it may and can. Gives its length.
    /// Memory that the program has locked or otherwise set apart is left alone.
    pub fn read(self, address: usize, words: &mut [usize]) -> usize {
        let ordinary = (self.regions.find(Page::of(address)))
            .filter(|(_, traits)| traits.exit() != Exit::None && !traits.wipe_on_fork);
        let Some((region, _)) = ordinary else { return 0 };
        let pages = Run::covering(address, size_of_val(words)).within(region);
        let resident = pages.pages().take_while(|&page| self.table.is_resident(page)).count();
        let bytes = pages.take(resident).end.address().saturating_sub(address);
        let wanted = words.len().min(bytes / WORD_BYTES);
        if wanted == 0 {
            return 0;
        }
        (self.peek)(address, &mut words[..wanted])
    }
}
