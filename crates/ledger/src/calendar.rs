//! The current day in each time zone that bidders use.

use std::collections::{BTreeMap, BTreeSet};

use allot_wire::BudgetDay;
use allot_wire::pb::ZoneDay;
use jiff::Timestamp;
use jiff::tz::TimeZone;

pub const DEFAULT_ZONE: &str = "UTC";

#[derive(Debug, Default)]
pub struct Calendar {
    days: BTreeMap<String, ZoneDay>,
}

impl Calendar {
    pub fn today(&self, zone: &str) -> Option<&ZoneDay> {
        self.days.get(zone)
    }

    pub fn days(&self) -> impl Iterator<Item = &ZoneDay> {
        self.days.values()
    }

    /// The days at `time` that replicas do not know yet, for known zones and for `named` ones.
    pub fn news<'a>(&'a self, time: i64, named: impl Iterator<Item = &'a str>) -> Vec<ZoneDay> {
        let unknown = named.chain([DEFAULT_ZONE]).filter(|zone| !self.days.contains_key(*zone));
        let ended = self.days().filter(|day| day.end_time <= time).map(|day| day.zone.as_str());
        let zones: BTreeSet<_> = unknown.chain(ended).collect();
        zones.into_iter().filter_map(|zone| day_at(zone, time)).collect()
    }

    /// Every known zone's day at `time`.
    pub fn all_at(&self, time: i64) -> Vec<ZoneDay> {
        self.days.keys().filter_map(|zone| day_at(zone, time)).collect()
    }

    /// Takes in days from the log, and says whether any was new. No zone ever goes back a day.
    pub fn learn(&mut self, days: Vec<ZoneDay>) -> bool {
        let mut learned = false;
        for day in days {
            if self.today(&day.zone).is_none_or(|known| known.day < day.day) {
                self.days.insert(day.zone.clone(), day);
                learned = true;
            }
        }
        learned
    }
}

fn day_at(zone: &str, time: i64) -> Option<ZoneDay> {
    let now = Timestamp::from_second(time).ok()?.to_zoned_datetime(TimeZone::get(zone).ok()?);
    let start = now.start_of_day().ok()?;
    let end = start.tomorrow().ok()?.start_of_day().ok()?;
    Some(ZoneDay {
        zone: zone.into(),
        day: BudgetDay::from(now.date()).0,
        start_time: start.timestamp().as_second(),
        end_time: end.timestamp().as_second(),
    })
}
