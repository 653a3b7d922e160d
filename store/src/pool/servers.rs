//! A pool's servers by number. Servers come and go while lanes read the table, which takes no lock.

#![forbid(unsafe_code)]

use super::MAX_SERVERS;
use super::server::Server;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

pub(super) struct Servers {
    entries: [OnceLock<Box<Server>>; MAX_SERVERS],
    count: AtomicUsize,
}

impl Servers {
    /// The numbers in use, with those of retired servers.
    pub fn len(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Server> + Clone {
        (0..self.len()).map(|index| &self[index])
    }

    /// Says whether there was room. Needs the layout lock, once the pool is in use.
    pub fn push(&self, server: Server) -> bool {
        let entry = self.entries.get(self.len());
        let has_room = entry.is_some_and(|entry| entry.set(Box::new(server)).is_ok());
        self.count.fetch_add(has_room.into(), SeqCst);
        has_room
    }
}

impl FromIterator<Server> for Servers {
    fn from_iter<T: IntoIterator<Item = Server>>(servers: T) -> Self {
        let entries = [const { OnceLock::new() }; MAX_SERVERS];
        let table = Self { entries, count: AtomicUsize::new(0) };
        servers.into_iter().for_each(|server| _ = table.push(server));
        table
    }
}

impl std::ops::Index<usize> for Servers {
    type Output = Server;

    fn index(&self, index: usize) -> &Server {
        self.entries[index].get().expect("a server's number is handed out after its entry is made")
    }
}
