//! The name of a budget day.

use std::fmt;
use std::str::FromStr;

use jiff::civil::{Date, date};

const EPOCH: Date = date(1970, 1, 1);

/// A date in the bidder's time zone, as days since 1970-01-01.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BudgetDay(pub i32);

impl From<Date> for BudgetDay {
    fn from(date: Date) -> Self {
        Self((date.duration_since(EPOCH).as_hours() / 24) as i32)
    }
}

impl FromStr for BudgetDay {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let date = text.parse::<Date>();
        date.map(Self::from).map_err(|_| format!("{text:?} is not a day such as 2026-12-18"))
    }
}

impl fmt::Display for BudgetDay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        EPOCH.saturating_add(jiff::SignedDuration::from_hours(i64::from(self.0) * 24)).fmt(f)
    }
}
