//! The backward pass over a trace, which finds when each access's page is next wanted.
//!
//! The answers go to a scratch file, so memory follows the pages touched and not the trace's length.

use crate::format::write_error;
use crate::{Page, Result, Trace};
use rustc_hash::FxHashMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// The distance to a use that never comes, or comes too late to matter.
pub const NEVER: u32 = u32::MAX;

/// For each access, the distance to its thread's next use of the same contents.
pub struct NextUses {
    file: File,
    /// The tape, which errors name.
    output: PathBuf,
    /// By microset: where its distances are.
    offsets: Vec<u64>,
}

impl NextUses {
    /// Makes room at `scratch`, which is unlinked at once.
    pub fn new(trace: &Trace, scratch: &Path, output: &Path) -> Result<Self> {
        let file = File::create_new(scratch)
            .and_then(|file| fs::remove_file(scratch).map(|()| file))
            .map_err(|error| write_error(output, &error))?;
        let mut end = 0;
        let offsets = trace.microsets.iter().map(|chunk| {
            let start = end;
            end += u64::from(chunk.count) * size_of::<u32>() as u64;
            start
        });
        Ok(Self { file, output: output.to_owned(), offsets: offsets.collect() })
    }

    /// Fills in the distances for one thread's microsets. Returns how many pages it touches.
    pub fn scan(
        &self,
        trace: &Trace,
        microsets: &[usize],
        progress: &mut dyn FnMut(usize),
    ) -> Result<usize> {
        let mut later: FxHashMap<Page, Option<u64>> = FxHashMap::default();
        let mut from_end = 0;
        for &index in microsets.iter().rev() {
            let set = trace.read(index)?;
            let mut distances = vec![[0; 4]; set.len()];
            for (access, distance) in set.iter().zip(&mut distances).rev() {
                from_end += 1;
                // A fresh page has lost its contents, so nothing is gained by keeping it till then.
                let next = later.insert(access.page, (!access.fresh).then_some(from_end)).flatten();
                let steps = next.and_then(|next| u32::try_from(from_end - next).ok());
                *distance = steps.unwrap_or(NEVER).to_ne_bytes();
            }
            self.file
                .write_all_at(distances.as_flattened(), self.offsets[index])
                .map_err(|error| write_error(&self.output, &error))?;
            progress(set.len());
        }
        Ok(later.len())
    }

    /// The distances for microset `index`, which has `count` accesses.
    pub fn read(&self, index: usize, count: usize) -> Result<impl Iterator<Item = u32>> {
        let mut distances = vec![[0; 4]; count];
        self.file
            .read_exact_at(distances.as_flattened_mut(), self.offsets[index])
            .map_err(|error| write_error(&self.output, &error))?;
        Ok(distances.into_iter().map(u32::from_ne_bytes))
    }
}
