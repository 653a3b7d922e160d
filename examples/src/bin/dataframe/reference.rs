//! The same answers, computed a row at a time from the generator, with no columns.

use crate::trips::{self, LONGEST_TRIP_S, Trip};
use crate::{Answers, LONG_TRIP_KM};

/// How many trips of each group had each duration.
struct Durations<const GROUPS: usize>([Vec<u32>; GROUPS]);

impl<const GROUPS: usize> Durations<GROUPS> {
    fn new() -> Self {
        Self(std::array::from_fn(|_| vec![0; LONGEST_TRIP_S as usize]))
    }

    fn add(&mut self, group: u8, duration_s: u32) {
        self.0[usize::from(group)][duration_s as usize] += 1;
    }

    fn medians(self) -> [Option<u32>; GROUPS] {
        self.0.map(|counts| {
            let (half, mut seen) = (counts.iter().sum::<u32>() / 2, 0);
            (0..LONGEST_TRIP_S).find(|&duration_s| {
                seen += counts[duration_s as usize];
                seen > half
            })
        })
    }
}

pub fn answers(rows: usize) -> Answers {
    let mut answers = Answers::default();
    let (mut hours, mut weekdays, mut months) =
        (Durations::new(), Durations::new(), Durations::new());
    for trip in (0..rows).map(Trip::at) {
        let (vendor, passengers) = (usize::from(trip.vendor), usize::from(trip.passengers));
        let duration_s = trips::duration_s(trip.pickup_s, trip.dropoff_s);
        answers.trips_by_vendor[vendor] += 1;
        answers.passengers_by_vendor[vendor][passengers] += 1;
        answers.forwarded_by_vendor[vendor] += usize::from(trip.forwarded);
        answers.longest_trip_s = answers.longest_trip_s.max(duration_s);
        if trips::distance_km(trip.from, trip.to) > LONG_TRIP_KM {
            answers.long_trip_fares_by_vendor[vendor] += trip.fare_cents;
        }
        hours.add(trips::hour(trip.pickup_s), duration_s);
        weekdays.add(trips::weekday(trip.pickup_s), duration_s);
        months.add(trips::month(trip.pickup_s), duration_s);
    }
    Answers {
        median_s_by_hour: hours.medians(),
        median_s_by_weekday: weekdays.medians(),
        median_s_by_month: months.medians(),
        ..answers
    }
}
