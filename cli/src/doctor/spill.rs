//! The disk tier: which directory, how much room and how fast.

use super::Finding;
use farmem_launch::Error;
use farmem_settings::{JobSettings, Spill, size, var};
use farmem_store::{Disk, default_spill_directory};
use std::path::{Path, PathBuf};
use std::time::Duration;

const NAME: &str = "spill";
const OTHER_DISK: &str = "give --spill a directory on a local SSD";
/// With less room than this, few jobs gain much.
const LITTLE_BYTES: u64 = 1 << 30;
/// An SSD reads a page in a tenth of this, and a spinning disk in several times it.
const SLOW_READ: Duration = Duration::from_millis(1);

/// `asked` is the flag, which goes before the variable.
pub(super) fn finding(asked: Option<&PathBuf>) -> Finding {
    let lookup = |name: &str| match name {
        var::SPILL => asked.map(Into::into).or_else(|| std::env::var_os(name)),
        var::LIMIT => Some("auto".into()),
        _ => None,
    };
    match JobSettings::from_variables(lookup).map_or(Spill::Auto, |settings| settings.spill) {
        Spill::Off => Finding::ok(NAME, "off: no page goes to a disk"),
        Spill::Directory(directory) => {
            inspect(&directory).unwrap_or_else(|it| Finding::fail(NAME, it))
        }
        Spill::Auto => match default_spill_directory().as_deref().map(inspect) {
            Some(Ok(finding)) => finding,
            Some(Err(error)) => Finding::note(NAME, error.cause, error.fix),
            None => Finding::note(
                NAME,
                "no usual directory is on a disk that this user can write, so pages stay in RAM",
                OTHER_DISK,
            ),
        },
    }
}

fn inspect(directory: &Path) -> Result<Finding, Error> {
    let shown = directory.display();
    let refuse = |why: String| Error::new(format!("cannot spill to {shown}: {why}"), OTHER_DISK);
    let disk = Disk::inspect(directory).map_err(|error| refuse(error.to_string()))?;
    if disk.is_in_memory {
        return Ok(Finding::note(
            NAME,
            format!("{shown} is in RAM, and so frees none"),
            OTHER_DISK,
        ));
    }
    let room = format!("{shown} has {} to spare", size::display(disk.room_bytes));
    if disk.room_bytes < farmem_store::DiskSpeed::ROOM_BYTES {
        return Ok(Finding::note(
            NAME,
            room,
            "free some space there, or give --spill another disk",
        ));
    }
    let speed = farmem_store::DiskSpeed::measure(directory).map_err(|error| refuse(error.cause))?;
    let detail = format!(
        "{room}; writes {} MB/s, reads {} MB/s, and one page in {} µs",
        speed.write_bytes_per_s / 1_000_000,
        speed.read_bytes_per_s / 1_000_000,
        speed.page_read.as_micros()
    );
    let drawback = match () {
        () if disk.room_bytes < LITTLE_BYTES => "that is little room",
        () if disk.is_remote => "it is a network or FUSE file system",
        () if !disk.is_direct => "it cannot bypass the page cache, so faults wait for each write",
        () if speed.page_read > SLOW_READ => "that is slow for scattered faults",
        () => return Ok(Finding::ok(NAME, detail)),
    };
    Ok(Finding::note(NAME, format!("{detail}; {drawback}"), OTHER_DISK))
}
