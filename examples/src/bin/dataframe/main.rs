//! Columnar queries on a table of taxi trips: counts, selections, derived columns and medians by group.
//!
//! Every operator is a scan, so the hints live in the column type and the queries have none.

mod column;
mod reference;
mod trips;

use std::process::ExitCode;

use clap::Parser;
use column::Column;
use farmem_examples::{Common, conclude, measure};
use trips::{Point, SEATS, Trip, VENDORS};

/// Columnar queries on a table of taxi trips
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    common: Common,
}

const LONG_TRIP_KM: f64 = 30.0;
/// The table, and the derived columns that exist at one time.
const PEAK_BYTES_PER_ROW: usize = 59 + 9;

#[derive(Debug, Default, PartialEq)]
struct Answers {
    trips_by_vendor: [usize; VENDORS],
    passengers_by_vendor: [[usize; SEATS]; VENDORS],
    forwarded_by_vendor: [usize; VENDORS],
    long_trip_fares_by_vendor: [u64; VENDORS],
    longest_trip_s: u32,
    median_s_by_hour: [Option<u32>; 24],
    median_s_by_weekday: [Option<u32>; 7],
    median_s_by_month: [Option<u32>; 12],
}

struct Frame<const HINTS: bool> {
    vendor: Column<u8, HINTS>,
    passengers: Column<u8, HINTS>,
    forwarded: Column<bool, HINTS>,
    pickup_s: Column<u64, HINTS>,
    dropoff_s: Column<u64, HINTS>,
    from: Column<Point, HINTS>,
    to: Column<Point, HINTS>,
    fare_cents: Column<u64, HINTS>,
}

impl<const HINTS: bool> Frame<HINTS> {
    fn load(rows: usize) -> Self {
        Self {
            vendor: Column::generate(rows, |row| Trip::at(row).vendor),
            passengers: Column::generate(rows, |row| Trip::at(row).passengers),
            forwarded: Column::generate(rows, |row| Trip::at(row).forwarded),
            pickup_s: Column::generate(rows, |row| Trip::at(row).pickup_s),
            dropoff_s: Column::generate(rows, |row| Trip::at(row).dropoff_s),
            from: Column::generate(rows, |row| Trip::at(row).from),
            to: Column::generate(rows, |row| Trip::at(row).to),
            fare_cents: Column::generate(rows, |row| Trip::at(row).fare_cents),
        }
    }

    fn passengers_of(&self, vendor: usize) -> [usize; SEATS] {
        self.passengers.select(&self.vendor.map(|id| usize::from(id) == vendor)).count_values()
    }

    fn long_trip_fares(&self) -> [u64; VENDORS] {
        let long = self.from.combine(&self.to, trips::distance_km).map(|km| km > LONG_TRIP_KM);
        let mut totals = [0; VENDORS];
        let add = |cents, vendor| totals[usize::from(vendor)] += cents;
        self.fare_cents.select(&long).for_each_with(&self.vendor.select(&long), add);
        totals
    }

    fn medians_by<const GROUPS: usize>(
        &self,
        values: &Column<u32, HINTS>,
        group: impl Fn(u64) -> u8,
    ) -> [Option<u32>; GROUPS] {
        values.group_by(&self.pickup_s.map(group)).map(Column::median)
    }

    fn query(&self) -> Answers {
        let first = Answers {
            trips_by_vendor: self.vendor.count_values(),
            passengers_by_vendor: std::array::from_fn(|vendor| self.passengers_of(vendor)),
            forwarded_by_vendor: self.vendor.select(&self.forwarded).count_values(),
            long_trip_fares_by_vendor: self.long_trip_fares(),
            ..Answers::default()
        };
        let duration_s = self.pickup_s.combine(&self.dropoff_s, trips::duration_s);
        Answers {
            longest_trip_s: duration_s.windows().flatten().copied().fold(0, u32::max),
            median_s_by_hour: self.medians_by(&duration_s, trips::hour),
            median_s_by_weekday: self.medians_by(&duration_s, trips::weekday),
            median_s_by_month: self.medians_by(&duration_s, trips::month),
            ..first
        }
    }
}

fn run<const HINTS: bool>(options: &Options) -> Result<(), String> {
    let rows = options.common.size / PEAK_BYTES_PER_ROW;
    let frame = Frame::<HINTS>::load(rows);
    let answers = measure(|| frame.query());
    drop(frame);
    match reference::answers(rows) {
        expected if expected == answers => Ok(()),
        expected => Err(format!("expected {expected:?}, and found {answers:?}")),
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    conclude(if options.common.no_hints { run::<false>(&options) } else { run::<true>(&options) })
}
