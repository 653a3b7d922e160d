//! A year of made-up taxi trips. A trip is a function of its row number.

use farmem_examples::mix;

pub const VENDORS: usize = 3;
pub const SEATS: usize = 7;
pub const LONGEST_TRIP_S: u32 = 7200;
const DAY_S: u64 = 86_400;
const MONTH_DAYS: [u64; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
const EARTH_RADIUS_KM: f64 = 6371.0;

/// Latitude and longitude, in degrees.
pub type Point = [f64; 2];

pub struct Trip {
    pub vendor: u8,
    pub passengers: u8,
    /// The meter was offline, and sent the record later.
    pub forwarded: bool,
    /// Seconds into the year.
    pub pickup_s: u64,
    pub dropoff_s: u64,
    pub from: Point,
    pub to: Point,
    pub fare_cents: u64,
}

impl Trip {
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "the draws are below 256")]
    pub fn at(row: usize) -> Self {
        let draw = |field: u64, bound: u64| mix(row as u64 * 16 + field) % bound;
        let degrees = |field, origin: f64| origin + draw(field, 40_000) as f64 * 1e-5;
        let pickup_s = draw(0, 365 * DAY_S);
        let duration_s = draw(1, LONGEST_TRIP_S.into());
        Self {
            vendor: draw(2, VENDORS as u64) as u8,
            passengers: draw(3, SEATS as u64) as u8,
            forwarded: draw(4, 100) == 0,
            pickup_s,
            dropoff_s: pickup_s + duration_s,
            from: [degrees(5, 40.5), degrees(6, -74.2)],
            to: [degrees(7, 40.5), degrees(8, -74.2)],
            fare_cents: 250 + duration_s + draw(9, 500),
        }
    }
}

/// The great-circle distance, by the haversine formula.
pub fn distance_km(from: Point, to: Point) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let narrowing = from[0].to_radians().cos() * to[0].to_radians().cos();
    let chord = haversine(to[0] - from[0]) + narrowing * haversine(to[1] - from[1]);
    2.0 * EARTH_RADIUS_KM * chord.sqrt().asin()
}

#[expect(clippy::cast_possible_truncation, reason = "a trip is short")]
pub fn duration_s(pickup_s: u64, dropoff_s: u64) -> u32 {
    (dropoff_s - pickup_s) as u32
}

pub fn hour(time_s: u64) -> u8 {
    (time_s / 3600 % 24) as u8
}

pub fn weekday(time_s: u64) -> u8 {
    (time_s / DAY_S % 7) as u8
}

pub fn month(time_s: u64) -> u8 {
    let (mut month, mut end_s) = (0, 0);
    for days in MONTH_DAYS {
        end_s += days * DAY_S;
        month += u8::from(time_s >= end_s);
    }
    month
}
