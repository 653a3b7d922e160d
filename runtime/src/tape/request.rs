//! What the settings ask for, and turning that into a trace to write or a tape to follow.

use super::follower::Follower;
use super::tracer::{self, Recording, Tracer};
use super::{Role, Session};
use crate::fit;
use farmem_pager::Pager;
use farmem_pages::PAGE_BYTES;
use farmem_settings::{Error, Settings, size, var};
use farmem_tape::{DEFAULT_MICROSET_PAGES, Player, Program, Shelf, Tape};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The automatic mode's microset is at most this fraction of the budget.
const MICROSETS_A_BUDGET: u64 = 8;

pub enum Request {
    /// `farmem tape record` wants a trace of every process, in one directory.
    Record {
        directory: PathBuf,
        microset_pages: u32,
    },
    Follow(PathBuf),
    Automatic(PathBuf),
}

impl Request {
    pub fn read(settings: &Settings) -> Option<Self> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        // The program may change directory before it pages.
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        variable(var::TAPE_RECORD)
            .and_then(|value| Self::record(value.as_bytes()))
            .or_else(|| settings.tape.as_deref().map(absolute).map(Self::Follow))
            .or_else(|| Some(Self::Automatic(absolute(variable(var::TAPE_AUTO)?.as_ref()))))
    }

    fn record(value: &[u8]) -> Option<Self> {
        let (pages, rest) = value.split_at(value.iter().position(|&byte| byte == b':')?);
        let microset_pages = str::from_utf8(pages).ok()?.parse().ok()?;
        Some(Self::Record { directory: OsStr::from_bytes(&rest[1..]).into(), microset_pages })
    }

    /// Does what has to be done before the program runs.
    pub fn prepare(&self) {
        if !matches!(self, Self::Follow(_)) {
            tracer::look_for_scheduler();
            tracer::finish_at_exit();
        }
    }

    pub fn start(self, pager: &'static Pager, session: &mut Session) -> Result<Role, Error> {
        let program = Program::at("/proc/self/exe".as_ref()).map_err(|error| {
            Error::new(
                format!("cannot read the program: {error}"),
                "mount /proc, and make it readable",
            )
        })?;
        let budget_bytes = pager.config.settings.local_bytes;
        let recording = match self {
            Self::Record { directory, microset_pages } => {
                // A process keeps its id across `exec`.
                let name = format!("{}-{:x}", std::process::id(), program.fingerprint);
                Recording::create(directory.join(name), None, &program, microset_pages)?
            }
            Self::Follow(path) => {
                let tape = Tape::open(&path)?;
                tape.check_program(&program)?;
                return follow(tape, pager, session);
            }
            Self::Automatic(directory) => {
                let shelf = Shelf::open(&directory, &program)?;
                if let Some(tape) = shelf.tape(budget_bytes)? {
                    return follow(tape, pager, session);
                }
                let most = budget_bytes / PAGE_BYTES as u64 / MICROSETS_A_BUDGET;
                let microset_pages = fit(most.min(DEFAULT_MICROSET_PAGES.into()));
                Recording::create(shelf.draft(), Some(shelf), &program, microset_pages)?
            }
        };
        session.recording = Some(recording);
        if let Some(inside) = session.mark {
            tracer::mark(session, inside);
        }
        Ok(Role::Tracer(Tracer::default()))
    }
}

fn follow(tape: Tape, pager: &'static Pager, session: &mut Session) -> Result<Role, Error> {
    let budget_bytes = pager.config.settings.local_bytes;
    if tape.budget_bytes > budget_bytes {
        let (planned, budget) = (size::display(tape.budget_bytes), size::display(budget_bytes));
        return Err(Error::new(
            format!(
                "the tape was planned for {planned}, which is more than the budget of {budget}"
            ),
            format!("plan it again with --local {}", size::exact(budget_bytes)),
        ));
    }
    let player = session.player.insert(Player::new(tape, &mut session.names, fit(budget_bytes)));
    session.mark.into_iter().for_each(|inside| player.set_playing(inside));
    Ok(Role::Follower(Follower::new(pager)))
}
