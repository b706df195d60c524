//! How a day's queries are expected to be spread: as the operator says, or as on earlier days.

use std::ops::Range;

use allot_api::v1::{GetProfileResponse, ProfileSource};
use allot_auction::PacingInterval;
use allot_protocol::limits::{self, PROFILE_PARTS};

use super::interval::{DAY_SECONDS, INTERVAL_SECONDS};

const INTERVALS: usize = (DAY_SECONDS / INTERVAL_SECONDS) as usize;
const INTERVALS_PER_PART: usize = INTERVALS / PROFILE_PARTS;
/// Running means are kept in these parts of a query, so that thin traffic does not round to none.
const SIXTEENTHS: u64 = 16;
/// A longer gap in the log is an outage, which says nothing about tomorrow.
const LONGEST_GAP: i64 = 3600 / INTERVAL_SECONDS;
/// No interval is expected to have less than this much of the average, so no fair share is zero.
const LEAST_SIZE: f64 = 0.02;

/// Each list is empty or whole.
#[derive(Debug, Default)]
pub struct Traffic {
    /// The operator's profile, by quarter of an hour from midnight UTC.
    pub given: Vec<u64>,
    /// For each interval: 0 until it has been seen, then 1 more than its running mean.
    pub learned: Vec<u64>,
}

impl Traffic {
    pub fn new(given: Vec<u64>, learned: Vec<u64>) -> Self {
        let whole = |list: Vec<u64>, length| if list.len() == length { list } else { Vec::new() };
        Self { given: whole(given, PROFILE_PARTS), learned: whole(learned, INTERVALS) }
    }

    pub fn give(&mut self, parts: &[u64]) -> Result<(), String> {
        limits::profile(parts)?;
        let quarters = |part: &u64| std::iter::repeat_n(*part, PROFILE_PARTS / parts.len());
        self.given = parts.iter().flat_map(quarters).collect();
        Ok(())
    }

    /// Counts the queries of intervals that have ended. The latest day weighs as much as all before.
    pub fn learn(&mut self, intervals: Range<i64>, queries: u64) {
        let length = intervals.end - intervals.start;
        // The silence before a new cluster's first query is not its traffic.
        if length > LONGEST_GAP || (queries == 0 && self.learned.is_empty()) {
            return;
        }
        self.learned.resize(INTERVALS, 0);
        let seen = (queries.saturating_mul(SIXTEENTHS) / length as u64).saturating_add(1);
        for interval in intervals {
            let mean = &mut self.learned[interval.rem_euclid(INTERVALS as i64) as usize];
            *mean = if *mean == 0 { seen } else { mean.midpoint(seen) };
        }
    }

    /// The profile in force.
    pub fn profile(&self) -> GetProfileResponse {
        let Self { given, learned } = self;
        let (source, traffic) = if !given.is_empty() {
            (ProfileSource::Operator, given.clone())
        } else if learned.contains(&0) || learned.iter().all(|mean| *mean == 1) {
            (ProfileSource::Even, vec![1; PROFILE_PARTS])
        } else {
            let sum = |part: &[u64]| part.iter().map(|mean| mean - 1).fold(0, u64::saturating_add);
            (ProfileSource::Learned, learned.chunks(INTERVALS_PER_PART).map(sum).collect())
        };
        GetProfileResponse { source: source.into(), traffic }
    }

    pub fn cumulative(&self) -> CumulativeTraffic {
        let parts = self.profile().traffic;
        let mean = parts.iter().map(|part| *part as f64).sum::<f64>() / PROFILE_PARTS as f64;
        let mut before = vec![0.0];
        for interval in 0..INTERVALS {
            let size = parts[interval / INTERVALS_PER_PART] as f64 / mean;
            before.push(before[interval] + size.max(LEAST_SIZE));
        }
        CumulativeTraffic { before }
    }
}

/// A profile as running sums, in intervals of average traffic. Only the leader makes one.
pub struct CumulativeTraffic {
    before: Vec<f64>,
}

impl CumulativeTraffic {
    /// Some intervals of a day that goes on after them, until the interval `day_end`.
    pub fn interval(&self, intervals: Range<i64>, day_end: i64) -> Option<PacingInterval> {
        (!intervals.is_empty() && intervals.end < day_end).then(|| {
            let rest = self.size(intervals.start..day_end);
            let size = self.size(intervals);
            PacingInterval { share_of_rest: size / rest, size }
        })
    }

    fn size(&self, intervals: Range<i64>) -> f64 {
        let split =
            |it: i64| (it.div_euclid(INTERVALS as i64), it.rem_euclid(INTERVALS as i64) as usize);
        let ((first_day, start), (last_day, end)) = (split(intervals.start), split(intervals.end));
        (last_day - first_day) as f64 * self.before[INTERVALS] + self.before[end]
            - self.before[start]
    }
}
