//! Guessing the branches whose condition or target is unknown.
//!
//! A branch goes the way that it mostly went when it was known. A loop whose every branch is
//! unknown would then never end, so a branch that is guessed again and again, with no far page
//! found in between, starts to go the other way at random.

const BRANCHES: usize = 8192;
const TARGETS: usize = 2048;
const MAX_BIAS: i8 = 3;
/// Guesses without progress before a branch may be reversed, if it has been seen to go that way.
const PATIENCE: u8 = 2;
/// The same, if it has never been known.
const PATIENCE_UNSEEN: u8 = 6;
/// The same, if it has always gone the usual way. It is then likely to be a check for an error.
const PATIENCE_CONSTANT: u8 = 24;
/// So many steps count as progress too, or the guesses of an outer loop would add up.
const PROGRESS_STEPS: u32 = 4096;

#[derive(Clone, Copy, Default)]
struct Branch {
    /// Positive if it tends to be taken.
    bias: i8,
    /// Bit 0 if it has been seen to fall through, and bit 1 if taken.
    seen: u8,
    /// Its guesses since the progress count was `progress`.
    guesses: u8,
    progress: u8,
}

/// Both tables are indexed by a hash of the address, and a collision only spoils a guess.
pub struct Branches {
    branches: Box<[Branch]>,
    targets: Box<[u64]>,
    random: u64,
    /// The last branch that was guessed, and whether it was taken.
    last_guess: (u64, bool),
}

#[inline(always)]
pub fn hash(address: u64, entries: usize) -> usize {
    (address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % entries
}

impl Branches {
    pub fn new() -> Self {
        Self {
            branches: vec![Branch::default(); BRANCHES].into(),
            targets: vec![0; TARGETS].into(),
            random: 1,
            last_guess: (0, false),
        }
    }

    #[inline(always)]
    pub fn learn(&mut self, address: u64, taken: bool) {
        let branch = &mut self.branches[hash(address, BRANCHES)];
        branch.bias = (branch.bias + if taken { 1 } else { -1 }).clamp(-MAX_BIAS, MAX_BIAS);
        branch.seen |= 1 << u8::from(taken);
    }

    /// Whether to take the branch. The run has read so many far lines, in so many steps.
    pub fn guess(&mut self, address: u64, by_default: bool, far_reads: u32, steps: u32) -> bool {
        let progress = far_reads.wrapping_add(steps / PROGRESS_STEPS);
        let branch = &mut self.branches[hash(address, BRANCHES)];
        if std::mem::replace(&mut branch.progress, progress as u8) != progress as u8 {
            branch.guesses = 0;
        }
        branch.guesses = branch.guesses.saturating_add(1);
        let usual = if branch.bias == 0 { by_default } else { branch.bias > 0 };
        let seen_reversed = branch.seen & 1 << u8::from(!usual) != 0;
        self.random = self.random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        let patience = match branch.seen {
            _ if seen_reversed => PATIENCE,
            0 => PATIENCE_UNSEEN,
            _ => PATIENCE_CONSTANT,
        };
        let impatient = branch.guesses > patience;
        self.last_guess = (address, usual != (impatient && self.random >> 63 == 1));
        self.last_guess.1
    }

    /// The run has come to code that the program never executed, so a guess was probably wrong.
    pub fn doubt_last_guess(&mut self) {
        let (address, taken) = self.last_guess;
        self.learn(address, !taken);
    }

    /// Where the indirect jump at `address` goes: to `target`, or else where it last went.
    #[inline(always)]
    pub fn target(&mut self, address: u64, target: Option<u64>) -> Option<u64> {
        let last = &mut self.targets[hash(address, TARGETS)];
        // Addresses have 48 bits. The rest tell jumps apart that share the entry.
        let (tag, low) = ((address | 1 << 15) << 48, u64::MAX >> 16);
        *last = target.map_or(*last, |target| tag | target & low);
        target.or((*last & !low == tag).then_some(*last & low))
    }
}
