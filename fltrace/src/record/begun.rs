//! The trace file as `fltrace record` handles it. An earlier trace of the same name is kept until
//! the program has started.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use farmem_fltrace_record::format::{Checksums, Header, MAGIC, VERSION};
use farmem_fltrace_record::now_ns;
use farmem_launch::Error;
use farmem_settings::Settings;
use zerocopy::IntoBytes;

use super::Arguments;

/// A trace with its header.
pub struct Begun {
    /// Absolute, since the program may change directory.
    pub path: PathBuf,
    file: File,
    /// Where the file that had this name waits.
    earlier: Option<PathBuf>,
}

impl Begun {
    pub fn new(arguments: &Arguments, settings: &Settings) -> Result<Self, Error> {
        let words =
            arguments.command.iter().flat_map(|word| word.as_bytes().iter().copied().chain([0]));
        let command: Vec<u8> = words.take(Header::CHECKSUMS_OFFSET - size_of::<Header>()).collect();
        let header = Header {
            magic: MAGIC,
            version: VERSION,
            flags: if arguments.no_perf { Header::NO_PERF } else { 0 }
                | if settings.servers.is_empty() { Header::EMBEDDED } else { 0 },
            local_bytes: settings.local_bytes,
            started_ns: now_ns(),
            sample: arguments.sample,
            command_bytes: command.len().try_into().unwrap_or(0),
            ..Header::default()
        };
        let mut page = [header.as_bytes(), &command].concat();
        page.resize(Header::CHECKSUMS_OFFSET, 0);
        page.extend(header.checksums(&command).as_bytes());
        let is_output = |word: &OsString| crate::is_same_file(&arguments.output, word.as_ref());
        if arguments.command.iter().any(is_output) {
            return Err(Error::new(
                "the trace would overwrite a file that the command names",
                "give -o another name",
            ));
        }
        Self::create(&arguments.output, &page).map_err(|error| {
            let cause = format!("cannot write the trace {}: {error}", arguments.output.display());
            Error::new(cause, "give -o a regular file in a directory that you can write")
        })
    }

    fn create(path: &Path, page: &[u8]) -> io::Result<Self> {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        if path.exists() && !path.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        // A daemon of an earlier recording may have the old file mapped, and truncation would kill it.
        let aside = path.with_file_name(format!(".fltrace-{}-{}", std::process::id(), now_ns()));
        let earlier = match fs::rename(&path, &aside) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            moved => moved.map(|()| Some(aside))?,
        };
        let file = File::options().read(true).write(true).create_new(true).open(&path);
        let file = file.inspect_err(|_| restore(earlier.as_deref(), &path))?;
        let mut begun = Self { path, file, earlier };
        begun.file.write_all(page).inspect_err(|_| begun.withdraw())?;
        Ok(begun)
    }

    /// Leaves the directory as it was found.
    pub fn withdraw(&self) {
        _ = fs::remove_file(&self.path);
        restore(self.earlier.as_deref(), &self.path);
    }

    pub fn discard_earlier(&self) {
        _ = self.earlier.as_ref().map(fs::remove_file);
    }

    /// Writes only the fields that are ours: daemons may still be adding to the others.
    pub fn finish(&self, status: ExitStatus) -> io::Result<Header> {
        let mut header = Header::default();
        self.file.read_exact_at(header.as_mut_bytes(), 0)?;
        let duration_ns = now_ns() - header.started_ns;
        let ended = Header { duration_ns, wait_status: status.into_raw(), ..header };
        let offset = Header::CHECKSUMS_OFFSET + offset_of!(Checksums, ending);
        self.file.write_all_at(ended.checksums(&[]).ending.as_bytes(), offset as u64)?;
        self.file
            .write_all_at(status.into_raw().as_bytes(), offset_of!(Header, wait_status) as u64)?;
        self.file.write_all_at(duration_ns.as_bytes(), offset_of!(Header, duration_ns) as u64)?;
        Ok(header)
    }
}

fn restore(earlier: Option<&Path>, path: &Path) {
    _ = earlier.map(|earlier| fs::rename(earlier, path));
}
