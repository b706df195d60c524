//! The current day in each time zone that bidders use.

use std::collections::BTreeMap;

use allot_protocol::BudgetDay;

/// One zone's day, from one midnight to the next.
#[derive(Clone, Copy, Debug)]
pub struct Day {
    pub date: BudgetDay,
    pub start: i64,
    pub end: i64,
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
