//! Between the state's types and the messages that both entries and records hold.

use allot_protocol::BudgetDay;
use allot_protocol::pb::{self, QueryShare, ZoneDay};

use crate::state::calendar::Day;
use crate::state::plan::Share;
use crate::state::traffic::Traffic;

/// Each with its zone.
pub fn days_of(days: Vec<ZoneDay>) -> impl Iterator<Item = (String, Day)> {
    days.into_iter().map(|ZoneDay { zone, day, start_time, end_time }| {
        (zone, Day { date: BudgetDay(day), start: start_time, end: end_time })
    })
}

pub fn zone_day(zone: &str, Day { date, start, end }: Day) -> ZoneDay {
    ZoneDay { zone: zone.into(), day: date.0, start_time: start, end_time: end }
}

impl From<QueryShare> for Share {
    fn from(QueryShare { query, start_ppm, share_ppm }: QueryShare) -> Self {
        Self { query, start_ppm, length_ppm: share_ppm }
    }
}

impl From<&Share> for QueryShare {
    fn from(Share { query, start_ppm, length_ppm }: &Share) -> Self {
        Self { query: query.clone(), start_ppm: *start_ppm, share_ppm: *length_ppm }
    }
}

impl From<pb::Traffic> for Traffic {
    fn from(pb::Traffic { given, learned }: pb::Traffic) -> Self {
        Self::new(given, learned)
    }
}

impl From<&Traffic> for pb::Traffic {
    fn from(Traffic { given, learned }: &Traffic) -> Self {
        Self { given: given.clone(), learned: learned.clone() }
    }
}
