//! Pacing intervals: the three minutes after which money is released, traffic is counted and weights
//! are set.

/// It divides a quarter of an hour, so every zone's midnight begins an interval.
pub const INTERVAL_SECONDS: i64 = 180;
pub const DAY_SECONDS: i64 = 24 * 3600;

/// Of a day that is counted from 1970. Monday is 0.
pub fn weekday(day: i64) -> usize {
    (day + 3).rem_euclid(7) as usize
}

/// Counted from 1970.
pub fn interval_of(time: i64) -> i64 {
    time.div_euclid(INTERVAL_SECONDS)
}
