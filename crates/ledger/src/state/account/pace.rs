//! How a bidder's spend is spread over its day: by even pacing, and by the weight of `adaptive`.

use std::ops::Range;

use allot_api::v1::Pacing;
use allot_auction::{Micros, Weight};

use super::Account;
use crate::state::calendar::Calendar;
use crate::state::interval::{DAY_SECONDS, INTERVAL_SECONDS, interval_of};

/// What `adaptive` keeps for a bidder. It starts afresh each day.
#[derive(Clone, Copy, Debug, Default)]
pub struct AdaptiveState {
    pub weight: Weight,
    /// How many times the weight has been set.
    pub age: u32,
    /// What was billed or held at the last of them.
    pub weighed_at: Micros,
}

impl Account {
    /// The part of its budget day in which the bidder runs.
    pub fn hours(&self, calendar: &Calendar) -> Range<i64> {
        let Some(day) = calendar.today(&self.day_zone) else { return 0..0 };
        let (mut start, mut end) = (day.start, day.end);
        // The day on which a change of zone takes over is longer than the calendar's.
        if start < self.earliest_next_day {
            start = self.earliest_next_day - DAY_SECONDS;
            end += if end < self.earliest_next_day { DAY_SECONDS } else { 0 };
        }
        start.max(self.terms.start.unwrap_or(start))..end.min(self.terms.end.unwrap_or(end))
    }

    /// What new placements may take now. Even pacing releases each interval's money as it begins.
    pub fn left_at(&self, now: i64, calendar: &Calendar) -> Micros {
        if self.terms.pacing != Pacing::Even {
            return self.left();
        }
        let hours = self.hours(calendar);
        let length = (hours.end - hours.start).max(1);
        let passed = ((interval_of(now) + 1) * INTERVAL_SECONDS - hours.start).clamp(0, length);
        let released = self.today.budget.get() as i128 * passed as i128 / length as i128;
        self.left().min(Micros::clamped(released as i64).minus(self.committed()))
    }

    pub fn set_weight(&mut self, weight: Weight) {
        let age = self.adaptive.age.saturating_add(1);
        self.adaptive = AdaptiveState { weight, age, weighed_at: self.committed() };
    }

    pub(super) fn restart_weight(&mut self) {
        self.adaptive = AdaptiveState { weighed_at: self.committed(), ..AdaptiveState::default() };
    }
}
