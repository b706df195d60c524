//! How a week's queries are expected to be spread: as the operator says, or as on earlier days.

use std::ops::Range;

use allot_api::v1::{GetProfileResponse, ProfileSource};
use allot_protocol::limits::{self, PROFILE_PARTS};

use super::interval::{DAY_SECONDS, INTERVAL_SECONDS, weekday};

const INTERVALS: usize = (DAY_SECONDS / INTERVAL_SECONDS) as usize;
const INTERVALS_PER_PART: usize = INTERVALS / PROFILE_PARTS;
const WEEK_PARTS: usize = 7 * PROFILE_PARTS;
const PART_SECONDS: i64 = DAY_SECONDS / PROFILE_PARTS as i64;
/// From a Monday to the start of 1970.
const MONDAY_SECONDS: i64 = 3 * DAY_SECONDS;
/// Running means are kept in these parts of a query, so that thin traffic does not round to none.
const SIXTEENTHS: u64 = 16;
/// A longer gap in the log is an outage, which says nothing about tomorrow.
const LONGEST_GAP: i64 = 3600 / INTERVAL_SECONDS;
/// The traffic of an average second.
const AVERAGE: i64 = 1 << 20;
/// No second is expected to have less, so no fair share is zero.
const LEAST: i64 = AVERAGE / 50;

/// Each list is empty or whole.
#[derive(Debug, Default)]
pub struct Traffic {
    /// The operator's profile by quarter of an hour from midnight UTC: of any day, or from Monday.
    pub given: Vec<u64>,
    /// For each interval of a day: 0 until it has been seen, then 1 more than its running mean.
    pub learned: Vec<u64>,
    /// The same for each interval of a week.
    pub learned_week: Vec<u64>,
    /// The profile in force as running sums of each part's traffic in a second.
    before: Vec<i64>,
}

impl Traffic {
    pub fn new(given: Vec<u64>, learned: Vec<u64>, learned_week: Vec<u64>) -> Self {
        let whole = |list: Vec<u64>, lengths: &[usize]| {
            if lengths.contains(&list.len()) { list } else { Vec::new() }
        };
        let mut traffic = Self {
            given: whole(given, &[PROFILE_PARTS, WEEK_PARTS]),
            learned: whole(learned, &[INTERVALS]),
            learned_week: whole(learned_week, &[7 * INTERVALS]),
            before: Vec::new(),
        };
        traffic.sum_up();
        traffic
    }

    pub fn give(&mut self, parts: &[u64]) -> Result<(), String> {
        limits::profile(parts)?;
        let length = if parts.len().is_multiple_of(7) { WEEK_PARTS } else { PROFILE_PARTS };
        let quarters = |part: &u64| std::iter::repeat_n(*part, length / parts.len());
        self.given = parts.iter().flat_map(quarters).collect();
        self.sum_up();
        Ok(())
    }

    /// Counts the queries of intervals that have ended. The latest day or week weighs as much as all
    /// before. A ledger of version 1 has no weeks.
    pub fn learn(&mut self, intervals: Range<i64>, queries: u64, version: u32) {
        let length = intervals.end - intervals.start;
        // The silence before a new cluster's first query is not its traffic.
        if length > LONGEST_GAP || (queries == 0 && self.learned.is_empty()) {
            return;
        }
        self.learned.resize(INTERVALS, 0);
        self.learned_week.resize(if version < 2 { 0 } else { 7 * INTERVALS }, 0);
        let seen = (queries.saturating_mul(SIXTEENTHS) / length as u64).saturating_add(1);
        for interval in intervals.map(|it| it + MONDAY_SECONDS / INTERVAL_SECONDS) {
            for means in
                [&mut self.learned, &mut self.learned_week].into_iter().filter(|it| !it.is_empty())
            {
                let at = interval.rem_euclid(means.len() as i64) as usize;
                means[at] = if means[at] == 0 { seen } else { means[at].midpoint(seen) };
            }
        }
        self.sum_up();
    }

    /// A weekday that has not been seen whole is taken to be like the last few days.
    fn week(&self) -> (ProfileSource, Vec<u64>) {
        let is_known = |means: &&[u64]| !means.contains(&0) && means.iter().any(|mean| *mean > 1);
        if !self.given.is_empty() {
            return (ProfileSource::Operator, self.given.repeat(WEEK_PARTS / self.given.len()));
        } else if !is_known(&&*self.learned) {
            return (ProfileSource::Even, vec![1; WEEK_PARTS]);
        }
        let days = (0..7).map(|day| {
            self.learned_week.chunks(INTERVALS).nth(day).filter(is_known).unwrap_or(&self.learned)
        });
        let sum = |part: &[u64]| part.iter().map(|mean| mean - 1).fold(0, u64::saturating_add);
        (
            ProfileSource::Learned,
            days.flat_map(|day| day.chunks(INTERVALS_PER_PART).map(sum)).collect(),
        )
    }

    /// The profile in force.
    pub fn profile(&self, now: i64) -> GetProfileResponse {
        let (source, week) = self.week();
        let today = &week[weekday(now.div_euclid(DAY_SECONDS)) * PROFILE_PARTS..][..PROFILE_PARTS];
        GetProfileResponse { source: source.into(), traffic: today.into(), week }
    }

    fn sum_up(&mut self) {
        let (_, week) = self.week();
        let all = week.iter().map(|part| u128::from(*part)).sum::<u128>().max(1);
        self.before = vec![0];
        for (at, part) in week.into_iter().enumerate() {
            let size = u128::from(part) * WEEK_PARTS as u128 * AVERAGE as u128 / all;
            self.before.push(self.before[at] + LEAST.max(size as i64));
        }
    }

    /// The traffic that is expected in a span, in a unit of its own.
    pub fn between(&self, span: Range<i64>) -> i64 {
        let before = |time: i64| {
            let time = time + MONDAY_SECONDS;
            let Some(week) = self.before.last() else { return time * AVERAGE };
            let (part, seconds) = (time.div_euclid(PART_SECONDS), time.rem_euclid(PART_SECONDS));
            let (weeks, at) =
                (part.div_euclid(WEEK_PARTS as i64), part.rem_euclid(WEEK_PARTS as i64) as usize);
            (weeks * week + self.before[at]) * PART_SECONDS
                + seconds * (self.before[at + 1] - self.before[at])
        };
        if span.is_empty() { 0 } else { before(span.end) - before(span.start) }
    }

    /// What [`Traffic::between`] gives, in intervals of average traffic.
    pub fn in_intervals(traffic: i64) -> f64 {
        traffic as f64 / (AVERAGE * INTERVAL_SECONDS) as f64
    }
}
