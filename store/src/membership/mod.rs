//! A job's servers, as they change while it runs.
//!
//! The list is in a memfd that every process of the job inherits and can only read. It is changed
//! by `farmem servers`, and by the job's *resolver*, which keeps the addresses of its host names fresh.
//! Redis names further hosts at run time, so a job with Redis has a second memfd to ask for those.

mod list;
mod memfd;
mod shared;

pub(crate) use list::Names;
pub use list::ServerList;

use crate::{Error, ErrorKind, Result};
use farmem_sys::descriptors::Sheltered;
use farmem_sys::{call, int};
use memfd::Memfd;
use shared::{Published, Questions, TEXT_BYTES};
use std::io;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

/// The bytes of the list's file that a writer locks, and the resolver.
const WRITER_LOCK: i64 = 0;
const RESOLVER_LOCK: i64 = 1;

static ATTACHED: OnceLock<Membership> = OnceLock::new();

/// The list that this process follows.
pub fn attached() -> Option<&'static Membership> {
    ATTACHED.get()
}

/// A job's list of servers, mapped.
pub struct Membership {
    published: Memfd<Published>,
    questions: Option<Memfd<Questions>>,
}

impl Membership {
    pub(crate) fn new(list: &ServerList, takes_questions: bool) -> io::Result<Self> {
        let questions = takes_questions.then(Memfd::create).transpose()?;
        let membership = Self { published: Memfd::create()?, questions };
        membership.publish(list).map_err(|error| io::Error::other(error.cause))?;
        Ok(membership)
    }

    /// The same list, under descriptors that programs inherit. The job lasts while any has them.
    pub fn for_job(&self) -> io::Result<Self> {
        let questions = self.questions.as_ref().map(Memfd::for_job).transpose()?;
        Ok(Self { published: self.published.for_job()?, questions })
    }

    /// What a program needs to [`inherit`](Self::inherit) it.
    pub fn variable(&self) -> String {
        let numbers: Vec<_> = self.descriptors().map(|it| it.as_raw_fd().to_string()).collect();
        numbers.join(",")
    }

    /// The list that was passed down as `variable`.
    pub(crate) fn passed_as(variable: &str) -> Option<Self> {
        let mut numbers = variable.split(',').flat_map(str::parse);
        let published = Memfd::inherit(numbers.next()?)?;
        Some(Self { published, questions: numbers.next().and_then(Memfd::inherit) })
    }

    /// Has this process's stores and look-ups of names follow the list.
    pub fn attach(self) {
        let _ = ATTACHED.set(self);
    }

    /// The list of the job that process `pid` is in, open for changes. Only its owner and root may.
    pub fn of_process(pid: u32) -> io::Result<Self> {
        Ok(Self { published: Memfd::of_process(pid)?, questions: Memfd::of_process(pid).ok() })
    }

    /// Tells, from the text of a process's `/proc/PID/maps`, whether it follows this list.
    pub fn followers(&self) -> impl Fn(&str) -> bool + use<> {
        let (path, inode) = (Memfd::<Published>::path(), self.published.inode().to_string());
        let is_list = move |line: &str| {
            line.ends_with(&path) && line.split_ascii_whitespace().nth(4) == Some(&inode)
        };
        move |maps| maps.lines().any(&is_list)
    }

    /// The descriptors, which a forked child keeps.
    pub fn descriptors(&self) -> impl Iterator<Item = &Sheltered> {
        let questions = self.questions.iter().map(|it| &it.descriptor);
        std::iter::once(&self.published.descriptor).chain(questions)
    }

    /// The list as it is now.
    pub fn list(&self) -> ServerList {
        ServerList::decode(&self.published.read())
    }

    /// A number that grows with each change.
    pub(crate) fn generation(&self) -> u64 {
        self.published.generation()
    }

    /// Whether the job has ended. The list is one that is open for changes.
    pub(crate) fn has_ended(&self) -> bool {
        self.published.is_unused()
    }

    pub(crate) fn has_names(&self) -> bool {
        self.questions.is_some() || !self.list().names.is_empty()
    }

    /// Says whether no other process is the job's resolver.
    pub(crate) fn become_resolver(&self) -> bool {
        self.lock(RESOLVER_LOCK, libc::F_OFD_SETLK, libc::F_WRLCK)
    }

    pub(crate) fn take_questions(&self) -> impl Iterator<Item = String> {
        self.questions.iter().flat_map(|questions| questions.take_all())
    }

    pub(crate) fn ask_for(&self, name: &str) {
        self.questions.iter().for_each(|questions| questions.ask(name));
    }

    pub(crate) fn change(&self, edit: impl FnOnce(&mut ServerList) -> Result<()>) -> Result<u64> {
        self.lock(WRITER_LOCK, libc::F_OFD_SETLKW, libc::F_WRLCK);
        let mut list = self.list();
        let generation = edit(&mut list).and_then(|()| self.publish(&list));
        self.lock(WRITER_LOCK, libc::F_OFD_SETLK, libc::F_UNLCK);
        generation
    }

    fn publish(&self, list: &ServerList) -> Result<u64> {
        let text = list.encode();
        if text.len() > TEXT_BYTES {
            let cause = format!("the servers' URLs and addresses pass {} KiB", TEXT_BYTES >> 10);
            return Err(Error::new(ErrorKind::Config, cause, "name fewer servers"));
        }
        Ok(self.published.write(&text))
    }

    /// Takes or drops a lock on one byte, which ends with the process. Says whether it could.
    fn lock(&self, byte: i64, command: i32, kind: i32) -> bool {
        let l_type = kind.try_into().unwrap_or(0);
        let lock = libc::flock { l_type, l_whence: 0, l_start: byte, l_len: 1, l_pid: 0 };
        let fd = int(self.published.descriptor.as_raw_fd());
        // SAFETY: the call only reads `lock`.
        unsafe { call(libc::SYS_fcntl, [fd, int(command), &raw const lock as usize]) }.is_ok()
    }
}
