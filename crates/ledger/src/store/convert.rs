//! Between the state's types and the messages that both entries and records hold.

use allot_protocol::BudgetDay;
use allot_protocol::pb::{self, QueryShare, StoredPlacements, ZoneDay};

use crate::state::calendar::Day;
use crate::state::frequency::PlacementPage;
use crate::state::plan::Share;
use crate::state::traffic::Traffic;

/// Each with its zone.
pub fn days_of(days: Vec<ZoneDay>) -> impl Iterator<Item = (String, Day)> {
    days.into_iter().map(
        |ZoneDay { zone, day, start_time, end_time, first_second, shift_time, shift_seconds }| {
            (
                zone,
                Day {
                    date: BudgetDay(day),
                    start: start_time,
                    end: end_time,
                    first_second,
                    shift_time,
                    shift_seconds,
                },
            )
        },
    )
}

pub fn zone_day(zone: &str, day: Day) -> ZoneDay {
    let Day { date, start, end, first_second, shift_time, shift_seconds } = day;
    ZoneDay {
        zone: zone.into(),
        day: date.0,
        start_time: start,
        end_time: end,
        first_second,
        shift_time,
        shift_seconds,
    }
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
    fn from(pb::Traffic { given, learned, learned_week }: pb::Traffic) -> Self {
        Self::new(given, learned, learned_week)
    }
}

impl From<&Traffic> for pb::Traffic {
    fn from(Traffic { given, learned, learned_week, .. }: &Traffic) -> Self {
        Self { given: given.clone(), learned: learned.clone(), learned_week: learned_week.clone() }
    }
}

pub fn save_placements(page: &PlacementPage) -> StoredPlacements {
    let steps = page.iter().scan(0, |last, (_, time)| Some(time - std::mem::replace(last, *time)));
    StoredPlacements { users: page.iter().map(|it| it.0).collect(), times: steps.collect() }
}

pub fn load_placements(StoredPlacements { users, times }: StoredPlacements) -> PlacementPage {
    let times = times.into_iter().scan(0, |time: &mut i64, step| {
        *time = time.saturating_add(step).clamp(0, i64::MAX / 2);
        Some(*time)
    });
    users.into_iter().zip(times).collect()
}
