//! How a bidder's spend is spread over its day: by even pacing, and by the weight of `adaptive`.

use std::ops::Range;

use allot_auction::{Micros, Weight};

use super::Account;
use crate::calendar::Calendar;
use crate::window::{DAY_SECONDS, WINDOW_SECONDS, window_of};

/// What `adaptive` keeps for a bidder. It starts afresh each day.
#[derive(Clone, Copy, Debug, Default)]
pub struct Steering {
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
        let (mut start, mut end) = (day.start_time, day.end_time);
        // The day on which a change of zone takes over is longer than the calendar's.
        if start < self.earliest_next_day {
            start = self.earliest_next_day - DAY_SECONDS;
            end += if end < self.earliest_next_day { DAY_SECONDS } else { 0 };
        }
        start.max(self.terms.start.unwrap_or(start))..end.min(self.terms.end.unwrap_or(end))
    }

    /// What new showings may take now. Even pacing releases each window's money as it begins.
    pub fn left_at(&self, now: i64, calendar: &Calendar) -> Micros {
        if !self.terms.paced {
            return self.left();
        }
        let hours = self.hours(calendar);
        let length = (hours.end - hours.start).max(1);
        let passed = ((window_of(now) + 1) * WINDOW_SECONDS - hours.start).clamp(0, length);
        let released = self.today.budget.get() as i128 * passed as i128 / length as i128;
        self.left().min(Micros::clamped(released as i64).minus(self.committed()))
    }

    pub fn set_weight(&mut self, weight: Weight) {
        let age = self.steering.age.saturating_add(1);
        self.steering = Steering { weight, age, weighed_at: self.committed() };
    }

    pub(super) fn restart_weight(&mut self) {
        self.steering = Steering { weighed_at: self.committed(), ..Steering::default() };
    }
}
