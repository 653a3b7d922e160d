//! The prefetcher: turns faults into fetches and victims, by a tape.
//!
//! It only ever gives advice. The pager serves every fault itself, whatever is said here.

mod guard;
mod holds;
mod search;
mod window;

use crate::{Names, PAGE_BYTES, Page, Result, Tape, Thread};
use guard::Guard;
use holds::Holds;
use rustc_hash::FxHashMap;
use search::{CLUES, Matcher, Sweep};
use window::{Context, Window};

/// A thread is lost after this many faults in a row that its track does not explain.
const LOST_AFTER: usize = 3 * CLUES;

/// Where a page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Far, or without contents: it faults unless it is fetched.
    Absent,
    /// Fetched as a key, and not mapped.
    Parked,
    /// Mapped, about to be, or none of the pager's business.
    Coming,
}

/// The pager, as the player sees it.
pub trait Memory {
    /// Where the page at `address` is. Any address is allowed.
    fn presence(&self, address: usize) -> Presence;

    /// Whether the page at `address` has no contents yet, so that no tape can have evicted it.
    fn is_untouched(&self, _address: usize) -> bool {
        false
    }
}

/// A page to bring in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fetch {
    /// Its address.
    pub address: usize,
    /// Whether it will be written.
    pub write: bool,
    /// Whether to leave it unmapped. A parked page that is fetched without this is to be mapped.
    pub key: bool,
}

/// How a fault relates to the tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The tape foresaw it, and has seen to the pages that follow.
    Followed,
    /// It is outside the traced part of the program.
    Untraced,
    /// The tape did not foresee it.
    Strayed,
    /// As `Strayed`, and with it the thread has lost its place.
    Lost,
    /// It showed where a thread that had lost its place, or jumped, is now.
    Found,
}

/// What the tracks share.
#[derive(Debug)]
struct Shared {
    tape: Tape,
    holds: Holds,
    guard: Guard,
    /// Whose key each key page is.
    keys: FxHashMap<Page, Thread>,
}

/// A thread that has faulted.
#[derive(Debug, Default)]
struct Follower {
    /// `None` if the tape has no track for it.
    window: Option<Window>,
    has_followed: bool,
    /// Faults since the last one that its track explained.
    strays: usize,
    /// Faults on held pages since the last stray. Enough of them show that a detour is over.
    held_in_a_row: usize,
    clues: [Page; CLUES],
    sweep: Sweep,
}

/// Follows a tape through one run of its program.
#[derive(Debug)]
pub struct Player {
    shared: Shared,
    followers: FxHashMap<Thread, Follower>,
    /// How many threads with a track are lost.
    lost: usize,
    playing: bool,
}

impl Player {
    /// Starts to follow `tape` in a budget of `budget_bytes`.
    pub fn new(tape: Tape, names: &mut Names, budget_bytes: usize) -> Self {
        names.adopt(&tape.mappings);
        let playing = !tape.delimited;
        let holds = Holds::new(budget_bytes / PAGE_BYTES);
        let shared = Shared { tape, holds, guard: Guard::default(), keys: FxHashMap::default() };
        Self { shared, followers: FxHashMap::default(), lost: 0, playing }
    }

    /// Says whether the program is between a begin call and an end call.
    pub fn set_playing(&mut self, playing: bool) {
        self.playing = playing;
    }

    /// Hears of a fault before the pager serves it, and appends the pages to bring in.
    pub fn fault(
        &mut self,
        thread: Thread,
        address: usize,
        names: &Names,
        memory: &dyn Memory,
        fetches: &mut Vec<Fetch>,
    ) -> Result<Outcome> {
        if !self.playing {
            return Ok(Outcome::Untraced);
        }
        if self.shared.guard.wait() {
            return Ok(Outcome::Strayed);
        }
        let faulted = names.page(address);
        let context = &mut Context { shared: &mut self.shared, names, memory, faulted, fetches };
        let owner = faulted.and_then(|page| context.shared.keys.get(&page).copied());
        if let (Some(page), Some(owner)) = (faulted, owner.filter(|&owner| owner != thread))
            && let Some(window) = self.followers.get_mut(&owner).and_then(|it| it.window.as_mut())
        {
            window.strike_key(page, context)?;
        }
        let follower = self.followers.entry(thread).or_default();
        let (was_lost, presence) = (follower.is_lost(), memory.presence(address));
        let outcome = follower.fault(thread, presence, context);
        self.lost = self.lost + usize::from(follower.is_lost()) - usize::from(was_lost);
        let outcome = match outcome? {
            Outcome::Strayed if owner.is_some() => Outcome::Followed,
            outcome => outcome,
        };
        let is_own = owner.map_or(presence == Presence::Absent, |owner| owner == thread);
        if outcome == Outcome::Followed && is_own {
            context.shared.guard.charge();
        } else if outcome == Outcome::Followed || !was_lost && !memory.is_untouched(address) {
            context.shared.guard.charge_in_part();
        }
        if !context.shared.guard.suspend_if_overdrawn() {
            return Ok(outcome);
        }
        self.lost = 0;
        for follower in self.followers.values_mut() {
            follower.give_up_place(context);
            self.lost += usize::from(follower.is_lost());
        }
        Ok(Outcome::Strayed)
    }

    /// Hears that read-ahead could do nothing for a fault that the tape did not foresee either.
    /// Without the search for a lost thread's place, runahead might have.
    pub fn fault_was_unexplained(&mut self) {
        if self.playing && self.lost > 0 && !self.is_suspended() {
            self.shared.guard.charge();
        }
    }

    /// Whether the tape has cost more traps than it saved, and is left alone for the time being.
    pub fn is_suspended(&self) -> bool {
        self.shared.guard.is_suspended()
    }

    /// Lets go of all that `thread` holds, because it has ended.
    pub fn thread_ended(
        &mut self,
        thread: Thread,
        names: &Names,
        memory: &dyn Memory,
        fetches: &mut Vec<Fetch>,
    ) -> Result<()> {
        let Some(follower) = self.followers.remove(&thread) else { return Ok(()) };
        self.lost -= usize::from(follower.is_lost());
        let shared = &mut self.shared;
        let context = &mut Context { shared, names, memory, faulted: None, fetches };
        follower.window.map_or(Ok(()), |mut window| window.seek(usize::MAX, context))
    }

    /// The address of the next page that the plan has let go. It may have left already.
    pub fn next_victim(&mut self, names: &Names) -> Option<usize> {
        if self.is_suspended() {
            return None;
        }
        std::iter::from_fn(|| self.shared.holds.next_released())
            .find_map(|page| names.address(page))
    }

    /// Whether the plan wants the page at `address` to stay local.
    pub fn holds(&self, names: &Names, address: usize) -> bool {
        self.is_following() && names.page(address).is_some_and(|page| self.shared.holds.has(page))
    }

    /// Whether the program is in its traced part, no thread is lost, and the tape is not suspended.
    pub fn is_following(&self) -> bool {
        self.playing && self.lost == 0 && !self.is_suspended()
    }
}

impl Follower {
    fn is_lost(&self) -> bool {
        self.window.is_some() && self.strays >= LOST_AFTER
    }

    /// Leaves it lost, with no page kept from it.
    fn give_up_place(&mut self, context: &mut Context) {
        (self.strays, self.held_in_a_row, self.sweep) = (LOST_AFTER, 0, Sweep::default());
        self.window.iter_mut().for_each(|window| window.drop_keys(context));
    }

    fn fault(
        &mut self,
        thread: Thread,
        presence: Presence,
        context: &mut Context,
    ) -> Result<Outcome> {
        if self.window.is_none()
            && let Some(track) = context.shared.tape.tracks.get(&thread)
        {
            self.window.insert(Window::new(thread, track.pace, track.steps)).fill(context)?;
        }
        let was_lost = self.is_lost();
        if let (Some(window), Some(page)) = (&mut self.window, context.faulted) {
            // A lost thread would hit more than its next key by chance too often.
            let key = window.key_for(page, if was_lost { 1 } else { usize::MAX });
            if let Some(position) = key.or_else(|| (!was_lost).then(|| window.find(page)).flatten())
            {
                if key.is_none() && presence == Presence::Absent {
                    window.mark_incomplete();
                }
                if !was_lost {
                    window.credit(position, key.is_some(), &mut context.shared.guard);
                }
                self.resume(position, context)?;
                return Ok(if was_lost { Outcome::Found } else { Outcome::Followed });
            }
            if context.shared.holds.has(page) {
                // The plan counted on it being local, which says nothing against the place. As a
                // clue it would lead to where the page was first used.
                self.held_in_a_row += 1;
                if was_lost && self.held_in_a_row >= CLUES {
                    (self.strays, self.sweep) = (0, Sweep::default());
                    return Ok(Outcome::Found);
                }
                return Ok(if was_lost || presence == Presence::Absent {
                    Outcome::Strayed
                } else {
                    Outcome::Followed
                });
            }
        }
        self.stray(thread, context)
    }

    fn stray(&mut self, thread: Thread, context: &mut Context) -> Result<Outcome> {
        self.clues[self.strays % CLUES] = context.faulted.unwrap_or(Page(u64::MAX));
        (self.strays, self.held_in_a_row) = (self.strays + 1, 0);
        if let Some(window) = self.window.as_ref().filter(|_| self.strays.is_multiple_of(CLUES)) {
            let mut near = Matcher::new(self.clues);
            near.feed(window.cursor(), window.ahead());
            let place = match near.place() {
                None => {
                    self.sweep.search(&context.shared.tape, thread, window.cursor(), self.clues)?
                }
                place => place,
            };
            if let Some(position) = place {
                let jumped = position.abs_diff(window.cursor()) > window.max_steps();
                let news = self.strays > LOST_AFTER || (jumped && self.has_followed);
                self.resume(position, context)?;
                return Ok(if news { Outcome::Found } else { Outcome::Followed });
            }
        }
        Ok(if self.strays == LOST_AFTER { Outcome::Lost } else { Outcome::Strayed })
    }

    /// Carries on after the step at `position`.
    fn resume(&mut self, position: usize, context: &mut Context) -> Result<()> {
        (self.strays, self.sweep, self.has_followed) = (0, Sweep::default(), true);
        let Some(window) = &mut self.window else { return Ok(()) };
        window.seek(position + 1, context)?;
        window.fill(context)
    }
}
