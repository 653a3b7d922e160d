//! Counts the faults that read-ahead absorbed.
//!
//! A scan traps once a window, so by traps alone it would weigh nothing beside random accesses. When
//! a stream traps again, it has passed over the pages in between, and each would have been a fault.

use std::collections::VecDeque;

use crate::trace::Fault;

/// Streams that are followed at once.
const OPEN_WINDOWS: usize = 64;

/// A window this small is read only where its pages tend to be used.
const LIKELY_PAGES: u16 = 3;

/// For each fault, the pages read ahead for it that the program went on to use.
pub fn absorbed_pages(faults: &[Fault]) -> Vec<u16> {
    // Of a stream's last window nothing tells how much was used, so it counts half.
    let mut absorbed: Vec<u16> =
        faults.iter().map(|fault| fault.ahead.min(LIKELY_PAGES).max(fault.ahead / 2)).collect();
    let mut open = VecDeque::new();
    for (index, fault) in faults.iter().enumerate() {
        let continued = open
            .iter()
            .enumerate()
            .rev()
            .find_map(|(slot, &earlier)| Some((slot, passed(&faults[earlier], fault)?)));
        if let Some((slot, pages)) = continued
            && let Some(earlier) = open.remove(slot)
        {
            absorbed[earlier] = pages;
        }
        if fault.ahead > 0 {
            if open.len() == OPEN_WINDOWS {
                open.pop_front();
            }
            open.push_back(index);
        }
    }
    absorbed
}

/// How many pages of the window of `earlier` lie before `fault`, if that continues the stream.
fn passed(earlier: &Fault, fault: &Fault) -> Option<u16> {
    let (distance, stride) = (fault.page() - earlier.page(), i64::from(earlier.stride));
    let reach = (i64::from(earlier.ahead) + 1) * stride.abs();
    if distance.abs() > reach || distance % stride != 0 || earlier.is_miss() != fault.is_miss() {
        return None;
    }
    u16::try_from(distance / stride - 1).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(page: i64, ahead: u16, stride: i16) -> Fault {
        Fault { ahead, stride, ..Fault::read(page) }
    }

    #[test]
    fn a_window_counts_once_its_stream_goes_on() {
        let faults = [
            window(100, 4, 1),
            window(900, 4, -2),
            Fault::read(5000),
            window(105, 8, 1),
            window(890, 0, 0),
        ];
        assert_eq!(absorbed_pages(&faults), [4, 4, 0, 4, 0]);
    }

    #[test]
    fn a_trap_inside_a_window_counts_the_pages_before_it() {
        assert_eq!(
            absorbed_pages(&[window(100, 16, 1), Fault::read(99), Fault::read(103)]),
            [2, 0, 0]
        );
    }
}
