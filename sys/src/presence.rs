//! Which pages are present.

use crate::{Extent, PAGE_BYTES, Result, call};

/// Sets an entry of `present` for each page of `extent`, as `mincore` does, but to 0 or 1.
///
/// After an error the entries mean nothing: do not take the pages for absent.
pub fn find_present(extent: Extent, present: &mut [u8]) -> Result<()> {
    let present = &mut present[..extent.bytes.div_ceil(PAGE_BYTES)];
    // SAFETY: `present` has a byte for each page.
    unsafe {
        call(libc::SYS_mincore, [extent.start, extent.bytes, present.as_mut_ptr() as usize])
    }?;
    present.iter_mut().for_each(|flags| *flags &= 1);
    Ok(())
}
