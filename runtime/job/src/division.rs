//! Dividing the capacity among the members. It makes no system call.
//!
//! Nobody gives anything up until somebody else needs it. Then credit that is not in use goes first.
//! After that, members give up what they hold above their fair share: the floor for an idle member,
//! and for the others what they use, up to a level that is the same for all.

use crate::layout::UNLIMITED;
use crate::tuning::{FLOOR_BYTES, NOISE_BYTES};

/// One member, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    pub allowance: i64,
    pub held: i64,
    /// What it cannot go below.
    pub floor: i64,
    /// What it has lately been refused.
    pub want: i64,
    pub is_busy: bool,
    pub is_paging: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Division {
    /// The most that each member may have. For one without a pager, less than its claim means that
    /// it must start one.
    pub ceilings: Vec<i64>,
    /// Whether pages have to leave.
    pub is_short: bool,
}

impl Standing {
    fn share(&self, level: i64) -> i64 {
        let demand = match self.want {
            0 if self.is_busy => self.held.min(self.allowance),
            0 => 0,
            want => self.allowance + want,
        };
        demand.min(level).max(self.floor)
    }

    /// What it could give up without evicting.
    fn unused(&self) -> i64 {
        let kept = (self.held + FLOOR_BYTES / 2).max(self.floor);
        if self.want > 0 { 0 } else { (self.allowance - kept).max(0) }
    }
}

/// The highest level at which the fair shares fit.
fn level(capacity: i64, members: &[Standing]) -> i64 {
    let fits = |level| members.iter().map(|it| it.share(level)).sum::<i64>() <= capacity;
    if fits(UNLIMITED) {
        return UNLIMITED;
    }
    let (mut low, mut high) = (0, capacity.max(0));
    while high - low > 4096 {
        let middle = low + (high - low) / 2;
        if fits(middle) { low = middle } else { high = middle }
    }
    low
}

pub fn divide(capacity: i64, members: &[Standing]) -> Division {
    let level = level(capacity, members);
    let is_contested = members.iter().any(|it| it.want > 0);
    let wished =
        |it: &Standing| if it.want > 0 { it.allowance.max(it.share(level)) } else { it.allowance };
    let mut shortfall = members.iter().map(wished).sum::<i64>() - capacity;
    let mut cuts = vec![0; members.len()];

    // Pagers first: the others would have to start one.
    let mut order: Vec<_> = (0..members.len()).collect();
    order.sort_unstable_by_key(|&index| (!members[index].is_paging, -members[index].unused()));
    for index in order {
        if shortfall > NOISE_BYTES {
            cuts[index] = members[index].unused();
            shortfall -= cuts[index];
        }
    }

    let excess = |it: &Standing, cut: i64| (it.allowance - cut - it.share(level)).max(0);
    let all_excess: i64 = members.iter().zip(&cuts).map(|(it, &cut)| excess(it, cut)).sum();
    let is_short = shortfall > NOISE_BYTES;
    if is_short && all_excess > 0 {
        for (member, cut) in members.iter().zip(&mut cuts) {
            let part = i128::from(excess(member, *cut)) * i128::from(shortfall.min(all_excess));
            *cut += i64::try_from(part / i128::from(all_excess)).unwrap_or(0);
        }
    }

    let ceiling = |(member, cut): (&Standing, i64)| match cut {
        0 if is_contested => level.max(member.allowance).max(member.floor),
        0 => UNLIMITED,
        cut => member.allowance - cut,
    };
    let is_capped =
        members.iter().any(|it| it.want > 0 && it.share(level) < it.allowance + it.want);
    let has_unused = members.iter().any(|it| it.unused() > NOISE_BYTES);
    Division {
        ceilings: members.iter().zip(cuts).map(ceiling).collect(),
        is_short: is_short || is_capped && !has_unused,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tuning::MIB;

    fn pager(mib: i64, want_mib: i64, is_busy: bool) -> Standing {
        let (allowance, want) = (mib * MIB, want_mib * MIB);
        Standing { allowance, held: allowance, floor: 2 * MIB, want, is_busy, is_paging: true }
    }

    /// The allowances in MiB, once every member has taken what it may and the rounds change nothing.
    fn settled<const N: usize>(capacity_mib: i64, mut members: [Standing; N]) -> [i64; N] {
        for _ in 0..1000 {
            let ceilings = divide(capacity_mib * MIB, &members).ceilings;
            for index in 0..N {
                let spare = capacity_mib * MIB - members.iter().map(|it| it.allowance).sum::<i64>();
                let member = &mut members[index];
                member.allowance =
                    (member.allowance + member.want.min(spare).max(0)).min(ceilings[index]);
                member.held = if member.want > 0 {
                    member.allowance
                } else {
                    member.held.min(member.allowance)
                };
            }
        }
        members.map(|member| (member.allowance + MIB / 2) / MIB)
    }

    #[test]
    fn a_job_that_fits_gives_up_nothing() {
        let division = divide(100 * MIB, &[pager(60, 0, false), pager(30, 0, true)]);
        assert_eq!(division, Division { ceilings: vec![UNLIMITED; 2], is_short: false });
    }

    #[test]
    fn memory_goes_from_the_idle_to_those_that_fault() {
        let members = [pager(80, 0, false), pager(10, 0, true), pager(10, 4, true)];
        assert_eq!(settled(100, members), [2, 10, 88]);
    }

    #[test]
    fn members_that_all_fault_end_level() {
        assert_eq!(
            settled(90, [pager(86, 4, true), pager(2, 4, true), pager(2, 4, true)]),
            [30; 3]
        );
    }

    #[test]
    fn an_untouched_claim_goes_before_any_page() {
        let claim = Standing { held: 10 * MIB, is_paging: false, ..pager(60, 0, true) };
        let division = divide(100 * MIB, &[claim, pager(20, 0, false), pager(20, 4, true)]);
        assert_eq!((division.ceilings[0], division.is_short), (11 * MIB, false));
        assert!(division.ceilings[1] >= 20 * MIB);
    }

    #[test]
    fn an_overdraft_falls_on_those_that_can_shrink() {
        let locked = Standing { floor: 50 * MIB, ..pager(50, 0, false) };
        assert_eq!(settled(70, [locked, pager(50, 0, true)]), [50, 20]);
        assert_eq!(settled(-10, [locked, pager(50, 4, true)]), [50, 2]);
    }
}
