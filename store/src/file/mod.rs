//! Slabs in files on a local disk.
//!
//! Each process writes one file that has no name, so the kernel frees it however the process ends.
//! A forked child keeps its ancestors' files open for reading, and holds a lock on one byte of
//! each, the number of its fork. That tells an ancestor which released slabs are still needed.

mod aio;
pub(crate) mod directory;
mod space;
mod system;
mod volume;

pub use directory::{Disk, default_spill_directory};
pub(crate) use system::Reserve;

use crate::descriptors::{Sheltered, write_standard_error};
use crate::link::{Attach, Command, Entry, Fault, Link, Reply, Status, Transport, Verb, Vitals};
use crate::{PAGE_BYTES, SLAB_BYTES};
use aio::{Queue, Transfer};
use space::Space;
use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use system::FileSystem;
use volume::Volume;

pub(crate) struct FileTransport {
    directory: PathBuf,
    reserve: Reserve,
    /// The ancestors' files, each with the number of the fork that leads here.
    inherited: Vec<(Volume, u32)>,
    /// None in a child that could not make one, and so has no room for new slabs.
    own: OnceLock<Option<Volume>>,
    space: Space,
}

impl FileTransport {
    pub fn new(directory: PathBuf, reserve: Reserve) -> Self {
        let (inherited, own, space) = Default::default();
        Self { directory, reserve, inherited, own, space }
    }

    fn volumes(&self) -> impl Iterator<Item = &Volume> {
        self.inherited.iter().map(|(volume, _)| volume).chain(self.own.get().into_iter().flatten())
    }

    fn open_own(&self, entry: Entry) -> Result<Option<Sheltered>, Fault> {
        if let Some(own) = self.own.get() {
            return own.as_ref().map(Volume::reopen).transpose();
        }
        let (volume, file) = match Volume::create(&self.directory) {
            Ok((volume, file)) => (Some(volume), Some(file)),
            Err(_) if matches!(entry, Entry::Fork(_)) => (None, None),
            Err(error) => {
                let fix = match error.raw_os_error() {
                    Some(libc::ENOSPC | libc::EDQUOT) => {
                        "remove some files from that disk, or name a directory on another"
                    }
                    _ => {
                        "name a directory on a local disk that exists and that this user can write"
                    }
                };
                return Err(Fault::refused(format!("cannot hold a file: {error}"), fix));
            }
        };
        let _ = self.own.set(volume);
        Ok(file)
    }
}

impl Transport for FileTransport {
    fn open(self: Arc<Self>, attach: &Attach) -> Result<Box<dyn Link>, Fault> {
        let mut files = Vec::new();
        for (volume, fork) in &self.inherited {
            let file = volume.reopen()?;
            space::hold(&file, *fork)?;
            files.push(file);
        }
        files.extend(self.open_own(attach.entry)?);
        let cached = self.volumes().zip(&files).filter(|(volume, _)| !volume.is_direct);
        cached.for_each(|(_, file)| aio::forbid_read_ahead(file));
        let (queue, commands, free_slabs) = (Queue::new()?, Vec::new(), 0);
        Ok(Box::new(FileLink { transport: self, queue, files, commands, free_slabs }))
    }

    fn is_disk(&self) -> bool {
        true
    }

    fn for_child(&self) -> Option<Arc<dyn Transport>> {
        let own = self.own.get().into_iter().flatten().map(|it| (it.clone(), self.space.fork()));
        let inherited = self.inherited.iter().cloned().chain(own).collect();
        Some(Arc::new(Self { inherited, ..Self::new(self.directory.clone(), self.reserve) }))
    }
}

struct FileLink {
    transport: Arc<FileTransport>,
    queue: Queue,
    /// The inherited files, and then our own. A place is an index here and a position in that file.
    files: Vec<Sheltered>,
    commands: Vec<Command>,
    free_slabs: u32,
}

impl FileLink {
    /// Carries out a command that moves no pages.
    fn manage(&mut self, command: &Command) -> Status {
        if command.verb == Verb::Renew {
            self.transport.volumes().zip(&self.files).for_each(|(it, file)| it.advertise(file));
        }
        let depth = self.transport.inherited.len();
        let Some(file) = self.files.get(depth) else {
            return if command.verb == Verb::Allocate { Status::Full } else { Status::Done };
        };
        let room_bytes = FileSystem::of(file).room_bytes(self.transport.reserve);
        self.free_slabs = u32::try_from(room_bytes / SLAB_BYTES as u64).unwrap_or(u32::MAX);
        match command.verb {
            Verb::Allocate => {
                let position = self.transport.space.allocate(file, command.handle, self.free_slabs);
                let place = position.map(|position| (depth as u64) << 32 | u64::from(position));
                return place.map_or(Status::Full, Status::Allocated);
            }
            Verb::Release => self.transport.space.release(file, command.handle),
            Verb::Renew => self.transport.space.reclaim(file),
            _ => {}
        }
        Status::Done
    }
}

impl Link for FileLink {
    unsafe fn submit(&mut self, command: Command) {
        self.commands.push(command);
    }

    // A file has no deadline of ours: closing it would lose it, and the kernel bounds each transfer.
    fn poll(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        let mut commands = std::mem::take(&mut self.commands);
        for command in commands.drain(..) {
            let Command { id, verb, place, index, buffer, .. } = command;
            let position = place & u64::from(u32::MAX);
            let offset = position * SLAB_BYTES as u64 + u64::from(index) * PAGE_BYTES as u64;
            match (verb, self.files.get((place >> 32) as usize)) {
                (Verb::Read | Verb::Write, Some(file)) => {
                    let (fd, bytes, writes) =
                        (file.as_raw_fd(), command.bytes(), verb == Verb::Write);
                    let volume = self.transport.volumes().nth((place >> 32) as usize);
                    let is_direct = volume.is_some_and(|volume| volume.is_direct);
                    let transfer = Transfer { id, fd, is_direct, writes, offset, buffer, bytes };
                    // SAFETY: the caller of `submit` lends the buffer.
                    unsafe { self.queue.push(transfer) };
                }
                (Verb::Read | Verb::Write, None) => {
                    replies.push(Reply { id, status: Status::Missing })
                }
                _ => replies.push(Reply { id, status: self.manage(&command) }),
            }
        }
        self.commands = commands;
        for (id, result) in self.queue.poll() {
            let status = match result {
                Ok(()) => Status::Done,
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)) => {
                    Status::Full
                }
                Err(error) => {
                    let directory = self.transport.directory.display();
                    write_standard_error(&format!(
                        "farmem: the disk of {directory} failed: {error}\n"
                    ));
                    Status::Missing
                }
            };
            replies.push(Reply { id, status });
        }
        Ok(true)
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        self.queue.arm(watch) || !self.commands.is_empty()
    }

    fn vitals(&self) -> Vitals {
        Vitals { free_slabs: self.free_slabs, ..Vitals::default() }
    }
}
