//! A bidder's spend through its day, against what would make its budget last until midnight.

use allot_api::v1::{Bidder, Pacing, ReportRow};
use allot_protocol::QUARTER_SECONDS;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use maud::{Markup, html};

use crate::chart::{Day, Line, Unit, chart};
use crate::parts::{empty, rounded};

const HOUR_SECONDS: i64 = 3600;
/// A profile's week begins on a Monday, and 1970 began this long after one.
const MONDAY_TO_1970: i64 = 3 * 24 * HOUR_SECONDS;

/// `hours` is today's breakdown, and `week` the traffic profile, or empty.
pub fn chart_of(bidder: &Bidder, hours: &[ReportRow], week: &[u64], now: Option<i64>) -> Markup {
    let zone = TimeZone::get(&bidder.day_time_zone).unwrap_or(TimeZone::UTC);
    let Ok(day) = bidder.day.parse().map(|date| Day::on(date, &zone)) else {
        return empty("Its day has not begun.");
    };
    let billed = hours.iter().filter_map(|it| {
        Some((it.hour.parse::<Timestamp>().ok()?.as_second(), it.billed_micros as f64 / 1e6))
    });
    let billed: Vec<_> = billed.collect();
    let now = now.unwrap_or(0).max(billed.last().map_or(day.times.start, |it| it.0));

    let (mut spend, mut sum) = (vec![Some((0.0, 0.0))], 0.0);
    for (start, amount) in billed {
        spend.extend([
            Some((day.share(start), sum)),
            Some((day.share(now.min(start + HOUR_SECONDS)), sum + amount)),
        ]);
        sum += amount;
    }
    spend.push(Some((day.share(now), sum.max(bidder.spent_today_micros as f64 / 1e6))));

    let pace = pace(bidder, &day, if bidder.pacing() == Pacing::Even { &[] } else { week });
    let due = pace.iter().rfind(|it| it.0 <= day.share(now)).map_or(0.0, |it| it.1);
    let summary = format!(
        "It has spent {}. At a pace that lasts the whole day it would have spent about {} by now.",
        rounded(bidder.spent_today_micros),
        rounded((due * 1e6) as i64)
    );
    let lines = [
        Line { name: "Pace", is_reference: true, points: pace.into_iter().map(Some).collect() },
        Line { name: "Spent", is_reference: false, points: spend },
    ];
    html! {
        (chart(&summary, Unit::Money, &day, &lines))
        p.quiet { (summary) @if !bidder.schedule.is_empty() { " That leaves its schedule out." } }
    }
}

/// The budget, spread over the day as its traffic is.
fn pace(bidder: &Bidder, day: &Day, week: &[u64]) -> Vec<(f64, f64)> {
    let starts = || day.times.clone().step_by(QUARTER_SECONDS as usize);
    let traffic = |start: i64| {
        let quarter = (start + MONDAY_TO_1970).div_euclid(QUARTER_SECONDS) as usize;
        quarter.checked_rem(week.len()).map_or(0.0, |at| week[at] as f64)
    };
    let is_known = starts().any(|it| traffic(it) > 0.0);
    let weight = |start| if is_known { traffic(start) } else { 1.0 };
    let each = bidder.daily_budget_micros as f64 / 1e6 / starts().map(weight).sum::<f64>();
    let sums = starts().scan(0.0, |sum, start| {
        *sum += each * weight(start);
        Some((day.share(start + QUARTER_SECONDS), sum.min(bidder.daily_budget_micros as f64 / 1e6)))
    });
    [(0.0, 0.0)].into_iter().chain(sums).collect()
}
