//! Reading the program's resident memory from the pager's thread.
//!
//! Unlike a load, a read of `/proc/PID/mem` fails on a missing page rather than trapping. It also
//! ignores protections, so memory that the program has locked or otherwise set apart is left alone.

use crate::pages::contents::WORD_BYTES;
use crate::pages::{Page, Run, table};
use crate::space::regions::{Exit, Regions};
use std::fs::File;
use std::os::unix::fs::FileExt;
use zerocopy::IntoBytes;

pub fn open() -> Option<File> {
    File::open("/proc/thread-self/mem").ok()
}

#[derive(Clone, Copy)]
pub struct Memory<'a> {
    /// From [`open`].
    pub file: &'a File,
    pub regions: &'a Regions,
}

impl Memory<'_> {
    /// Fills a prefix of `words` from `address`, as far as it may and can. Gives its length.
    pub fn read(self, address: usize, words: &mut [usize]) -> usize {
        let ordinary = (self.regions.find(Page::of(address)))
            .filter(|(_, traits)| traits.exit() != Exit::None && !traits.wipe_on_fork);
        let Some((region, _)) = ordinary else { return 0 };
        let pages = Run::covering(address, size_of_val(words)).within(region);
        let resident = pages.pages().take_while(|&page| table::is_resident(page)).count();
        let bytes = pages.take(resident).end.address().saturating_sub(address);
        let wanted = words.len().min(bytes / WORD_BYTES);
        if wanted == 0 {
            return 0;
        }
        self.file.read_at(words[..wanted].as_mut_bytes(), address as u64).unwrap_or(0) / WORD_BYTES
    }
}
