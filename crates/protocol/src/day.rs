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

/// Where a page of a breakdown ended: with all of one day of one bidder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BreakdownPage {
    pub bidder_id: String,
    pub day: BudgetDay,
}

/// The page token is the day, a space, and the bidder.
impl FromStr for BreakdownPage {
    type Err = String;

    fn from_str(token: &str) -> Result<Self, String> {
        let (day, id) = token.split_once(' ').ok_or("the page token is not one of a breakdown")?;
        Ok(Self { bidder_id: id.into(), day: day.parse()? })
    }
}
