//! `fltrace apply`: the advice as a unified diff, and beside it what was left alone.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{duration, plural};
use crate::analysis::{Advice, Patch, Profile, Site};

/// Sites that are left alone are named while they have this share of the stalls.
const NOTABLE_SHARE: f64 = 0.01;

/// The advice for some sites.
pub struct Patches<'a> {
    sites: &'a [Site],
    by_file: BTreeMap<&'a Path, Vec<&'a Patch>>,
    /// The working directory if all the files are under it, and else the nearest that they are under.
    root: PathBuf,
    is_here: bool,
}

impl<'a> Patches<'a> {
    pub fn new(profile: &'a Profile, top: Option<usize>) -> Self {
        let sites = &profile.sites[..top.unwrap_or(usize::MAX).min(profile.sites.len())];
        let mut by_file: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for patch in sites.iter().filter_map(Site::patch) {
            by_file.entry(patch.file.path.as_path()).or_default().push(patch);
        }
        let holds_all = |directory: &&Path| by_file.keys().all(|file| file.starts_with(directory));
        let here = std::env::current_dir().ok().filter(|here| holds_all(&here.as_path()));
        let nearest =
            by_file.keys().next().and_then(|file| file.ancestors().skip(1).find(holds_all));
        let is_here = here.is_some();
        Self { sites, root: here.or(nearest.map(Into::into)).unwrap_or_default(), is_here, by_file }
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        for (path, patches) in &self.by_file {
            let hints: Vec<_> = patches.iter().flat_map(|patch| patch.insertions()).collect();
            let (file, path) = (&patches[0].file, path.strip_prefix(&self.root).unwrap_or(path));
            let hinted = file.with_hints(&hints);
            let diff = diffy::create_patch_bytes(&file.bytes, &hinted).to_bytes();
            writeln!(out, "--- {}\n+++ {}", quoted("a", path), quoted("b", path))?;
            // Its own two lines of names cannot hold every path.
            out.write_all(diff.splitn(3, |&byte| byte == b'\n').nth(2).unwrap_or_default())?;
        }
        Ok(())
    }

    /// What was done, what was not and why, and what to do next.
    pub fn notes(&self) -> Vec<String> {
        let left = self.sites.iter().filter(|site| site.stalled_share >= NOTABLE_SHARE);
        let mut notes = Vec::from_iter(left.filter_map(|site| match &site.advice {
            Advice::Leave(reason) => Some(format!("left {} alone: {reason}", site.frame.location)),
            Advice::Words(words) => Some(format!("{} is not edited: {words}", site.frame.location)),
            Advice::Patch(_) => None,
        }));
        let patches = || self.by_file.values().flatten();
        if self.by_file.is_empty() {
            notes.push("no hint is both safe and worth adding, so the patch is empty".into());
            return notes;
        }
        let needs = [(false, "farmem.h on the include path"), (true, "the crate farmem-hints")];
        let needs =
            needs.into_iter().filter(|it| patches().any(|patch| patch.file.is_rust() == it.0));
        notes.push(format!(
            "{} in {}, predicted to save {}\n  next: apply it with `patch -p1`{}, and build with {}",
            plural(patches().map(|patch| patch.hints.len()).sum(), "hint"),
            plural(self.by_file.len(), "file"),
            duration(patches().map(|patch| patch.gain_ns).sum()),
            if self.is_here { String::new() } else { format!(" in {}", self.root.display()) },
            needs.map(|it| it.1).collect::<Vec<_>>().join(" and "),
        ));
        notes
    }
}

/// `side/path` as `patch` and `git apply` read it.
fn quoted(side: &str, path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    if bytes.iter().all(is_plain) {
        return format!("{side}/{}", path.display());
    }
    let escaped = |byte: &u8| match is_plain(byte) || *byte == b' ' {
        true => char::from(*byte).to_string(),
        false => format!("\\{byte:03o}"),
    };
    format!("\"{side}/{}\"", String::from_iter(bytes.iter().map(escaped)))
}
