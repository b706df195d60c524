//! What only the leader works out. It takes a clock, the time-zone database or floats, so replicas
//! get the results ready made in each entry.

use std::collections::BTreeSet;

use allot_auction::{PacingInterval, Policy};
use allot_protocol::pb::{Command, Creation, Entry, IntervalEnd, NewWeight, ZoneDay, command};
use allot_protocol::{DEFAULT_ZONE, version};
use jiff::Timestamp;
use jiff::civil::Time;
use jiff::tz::TimeZone;

use crate::Ledger;
use crate::state::calendar::Day;
use crate::state::interval::{INTERVAL_SECONDS, interval_of};
use crate::state::traffic::Traffic;
use crate::store::zone_day;

impl Ledger {
    /// Makes the log entry for a command, with the time and any new midnights.
    pub fn stamp(&self, time: i64, command: Command) -> Entry {
        let later = time.max(self.now);
        let (time, days) = match &command.kind {
            Some(command::Kind::Rewind(_)) => {
                (time, self.calendar.days().filter_map(|(zone, _)| day_at(zone, time)).collect())
            }
            Some(
                command::Kind::Put(put) | command::Kind::Create(Creation { put: Some(put), .. }),
            ) => {
                let named = put.bidders.iter().flat_map(|it| it.time_zone.as_deref());
                (later, self.new_days(later, named))
            }
            Some(command::Kind::PutWallet(put)) => {
                (later, self.new_days(later, put.time_zone.as_deref().into_iter()))
            }
            _ => (later, self.new_days(later, std::iter::empty())),
        };
        let version = match command.kind {
            Some(command::Kind::Bootstrap(_)) => version::current(),
            Some(command::Kind::Upgrade(version)) => version,
            _ => version::OLDEST,
        };
        let (version, rewound_seconds) = (version.max(self.version), self.rewound);
        Entry { time, days, version, rewound_seconds, command: Some(command), ..Entry::default() }
    }

    /// The days at `time` that replicas do not know yet, for known zones and for `named` ones.
    fn new_days<'a>(&'a self, time: i64, named: impl Iterator<Item = &'a str>) -> Vec<ZoneDay> {
        let unknown = named.chain([DEFAULT_ZONE]).filter(|it| self.calendar.today(it).is_none());
        let ended = self.calendar.days().filter(|(_, day)| day.end <= time).map(|(zone, _)| zone);
        let zones: BTreeSet<_> = unknown.chain(ended).collect();
        zones.into_iter().filter_map(|zone| day_at(zone, time)).collect()
    }

    /// What an entry at `time` must carry, if that is past the open pacing interval. `queries` is how
    /// many the leader has scored in that interval.
    pub fn end_interval(&self, time: i64, queries: u64) -> Option<IntervalEnd> {
        let next = interval_of(time);
        let adapts = self.settings.rules().policy() == Policy::Adaptive;
        (next > self.interval).then(|| IntervalEnd {
            next,
            queries,
            weights: if adapts { self.new_weights(next) } else { Vec::new() },
        })
    }

    /// Leaves out the bidders for which nothing changes, such as those that have yet to win.
    fn new_weights(&self, next: i64) -> Vec<NewWeight> {
        let moment = self.moment();
        let active = self.accounts.iter().filter(|it| it.inactive_reason(moment).is_none());
        let weights = active.filter_map(|account| {
            let hours = account.hours(&self.calendar);
            let first = self.interval.max(interval_of(hours.start));
            let until = |end: i64| {
                account.traffic_in(first * INTERVAL_SECONDS..end * INTERVAL_SECONDS, moment)
            };
            let (part, rest) = (until(next), until(interval_of(hours.end - 1) + 1));
            let interval = (0 < part && part < rest).then(|| PacingInterval {
                share_of_rest: part as f64 / rest as f64,
                size: Traffic::in_intervals(part),
            })?;
            let (funds, old) = (account.funds(), account.adaptive);
            let weight =
                old.weight.after(interval, funds.spent().minus(old.weighed_at), &funds, old.age);
            (weight != old.weight || funds.spent() != old.weighed_at).then(|| NewWeight {
                bidder_id: account.id.to_string(),
                day: account.today.day.0,
                weight_ppm: weight.ppm(),
            })
        });
        weights.collect()
    }
}

fn day_at(zone: &str, time: i64) -> Option<ZoneDay> {
    let now = Timestamp::from_second(time).ok()?.to_zoned_datetime(TimeZone::get(zone).ok()?);
    let start = now.start_of_day().ok()?;
    let end = start.tomorrow().ok()?.start_of_day().ok()?;
    let first_second = start.time().duration_since(Time::midnight()).as_secs() as i32;
    let shift = now
        .time_zone()
        .following(start.timestamp())
        .next()
        .filter(|it| it.timestamp() < end.timestamp());
    let (shift_time, shift_seconds) = shift.map_or((0, 0), |it| {
        (it.timestamp().as_second(), it.offset().seconds() - start.offset().seconds())
    });
    let [start, end] = [start, end].map(|it| it.timestamp().as_second());
    let date = now.date().into();
    Some(zone_day(zone, Day { date, start, end, first_second, shift_time, shift_seconds }))
}
