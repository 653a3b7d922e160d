//! The work of the process that looks up a job's host names.

use crate::membership::Membership;
use crate::names;
use farmem_sys::{call, int};
use std::collections::BTreeMap;
use std::ffi::CStr;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

/// The name of the process.
pub const RESOLVER_NAME: &CStr = c"farmem-names";
/// Between looks for new questions, and for the job's end.
const POLL_PERIOD: Duration = Duration::from_millis(25);
/// Between look-ups of one name.
const REFRESH_PERIOD: Duration = Duration::from_secs(1);
/// Names beyond the list's own that are remembered.
const MAX_NAMES: usize = 512;

/// What a job's resolver needs. Call [`Resolver::run`] in a new process that cannot page.
pub struct Resolver(pub(super) Membership);

impl Resolver {
    /// The descriptors to keep open.
    pub fn descriptors(&self) -> Vec<RawFd> {
        self.0.descriptors().map(AsRawFd::as_raw_fd).collect()
    }

    /// Keeps the names fresh until the job ends. It returns at once if the job has a resolver.
    pub fn run(self) {
        let Self(membership) = self;
        if !membership.become_resolver() {
            return;
        }
        let name = [int(libc::PR_SET_NAME), RESOLVER_NAME.as_ptr() as usize];
        // SAFETY: the name is a string.
        let _ = unsafe { call(libc::SYS_prctl, name) };
        let mut asked_at = BTreeMap::<String, Instant>::new();
        while !membership.has_ended() {
            let list = membership.list();
            let own = list.names.keys().filter(|name| list.mentions(name)).cloned();
            let questions = membership.take_questions();
            asked_at.retain(|_, at| at.elapsed() < REFRESH_PERIOD);
            for name in questions.chain(own) {
                if asked_at.contains_key(&name) {
                    continue;
                }
                let addresses = names::ask_libc(&name);
                // A name that fails keeps its addresses, since it may be the name server that is away.
                let known = list.names.get(&name);
                if known.is_none_or(|known| *known != addresses && !addresses.is_empty()) {
                    let _ = membership.change(|list| {
                        let other = list.names.keys().find(|name| !list.mentions(name)).cloned();
                        if let Some(other) = other.filter(|_| list.names.len() >= MAX_NAMES) {
                            list.names.remove(&other);
                        }
                        list.names.insert(name.clone(), addresses);
                        Ok(())
                    });
                }
                asked_at.insert(name, Instant::now());
            }
            std::thread::sleep(POLL_PERIOD);
        }
    }
}
