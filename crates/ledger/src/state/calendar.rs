//! The current day in each time zone that bidders use.

use std::collections::BTreeMap;
use std::ops::Range;

use allot_protocol::{BudgetDay, Schedule};

use super::interval::weekday;

/// One zone's day, from one midnight to the next.
#[derive(Clone, Copy, Debug)]
pub struct Day {
    pub date: BudgetDay,
    pub start: i64,
    pub end: i64,
    /// What the clocks show at the start, which is not 0 where they skip midnight.
    pub first_second: i32,
    /// When the clocks change during the day, and by how much. Both are 0 if they do not.
    pub shift_time: i64,
    pub shift_seconds: i32,
}

impl Day {
    /// The times of this day that are in a schedule. An hour that the clocks repeat is in it twice.
    pub fn scheduled(self, schedule: &Schedule) -> impl Iterator<Item = Range<i64>> {
        let (midnight, shift) =
            (self.start - i64::from(self.first_second), self.shift_time.max(self.start));
        let parts = [
            (midnight, self.start, shift),
            (midnight - i64::from(self.shift_seconds), shift, self.end),
        ];
        let spans = parts.into_iter().flat_map(move |(midnight, start, end)| {
            let spans = schedule.spans(weekday(self.date.0.into()));
            spans.map(move |it| start.max(midnight + it.start)..end.min(midnight + it.end))
        });
        spans.filter(|it| !it.is_empty())
    }
}

#[derive(Debug, Default)]
pub struct Calendar {
    days: BTreeMap<String, Day>,
}

impl Calendar {
    pub fn today(&self, zone: &str) -> Option<Day> {
        self.days.get(zone).copied()
    }

    pub fn days(&self) -> impl Iterator<Item = (&str, Day)> {
        self.days.iter().map(|(zone, day)| (zone.as_str(), *day))
    }

    /// Takes in days from the log, and says whether any was new. No zone ever goes back a day.
    pub fn learn(&mut self, days: impl IntoIterator<Item = (String, Day)>) -> bool {
        let mut learned = false;
        for (zone, day) in days {
            if self.today(&zone).is_none_or(|known| known.date < day.date) {
                self.days.insert(zone, day);
                learned = true;
            }
        }
        learned
    }
}
