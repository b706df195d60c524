//! Dates and times, as standards and spreadsheets write them.

use allot_protocol::limits::{self, LATEST_TIME};
use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime;
use jiff::tz::TimeZone;

use super::narrow;
use crate::error::quoted;

const EXPECTED: &str = "is not a date such as 2026-12-31, or a time such as 2026-12-31 18:00";
const OUT_OF_RANGE: &str = "is not between the years 1970 and 9000";

/// Reads RFC 3339, or a date or time on the clocks of `zone`, as seconds since 1970.
///
/// A bare date is the start of that day, or with `end_of_day` the start of the next.
pub fn parse_time(text: &str, zone: &str, end_of_day: bool) -> Result<i64, String> {
    let zone = TimeZone::get(&limits::time_zone(zone)?).map_err(|cause| cause.to_string())?;
    let seconds = When::read(text).and_then(|when| when.seconds(&zone, end_of_day));
    seconds.map_err(|cause| format!("{} {cause}", quoted(text)))
}

/// A time in a log: one that [`parse_time`] takes, in UTC, or a count since 1970. With a `format`,
/// which is that of `strptime`, it is read by that alone.
pub(crate) fn log_time(text: &str, format: Option<&str>) -> Result<i64, String> {
    /// The year 2200. A larger count is more likely to be the digits of a date.
    const LATEST_COUNT: i64 = 7_258_118_400;
    if let Some(format) = format {
        let parts = strtime::parse(format, text)
            .map_err(|cause| format!("does not fit --time-format: {cause}"))?;
        let when = parts
            .to_timestamp()
            .map(When::Instant)
            .or_else(|_| parts.to_datetime().map(When::Local));
        return when.or(Err("has no whole date in --time-format"))?.seconds(&TimeZone::UTC, false);
    }
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let count = whole.parse::<i64>().ok().filter(|_| fraction.bytes().all(|b| b.is_ascii_digit()));
    let Some(mut count @ 0..) = count.filter(|_| compact(whole).is_none()) else {
        return When::read(text)?.seconds(&TimeZone::UTC, false);
    };
    let could_be =
        |format: &&str| strtime::parse(format, whole).is_ok_and(|it| it.to_date().is_ok());
    let formats: &[&str] = match whole.len() {
        10 if whole.starts_with("20") => &["%Y%m%d%H"],
        12 => &["%y%m%d%H%M%S", "%Y%m%d%H%M"],
        _ => &[],
    };
    if let Some(format) = formats.iter().copied().find(could_be) {
        return Err(format!(
            "could be a count since 1970, or the digits of a date; say which with --time-format, \
             such as '{format}', or '%s' for seconds"
        ));
    }
    // Milliseconds and finer units give themselves away by their size.
    while count > LATEST_TIME {
        count /= 1000;
    }
    (count <= LATEST_COUNT)
        .then_some(count)
        .ok_or("is too late for a count since 1970; pass --time-format".into())
}

/// A time as it was written, which may still need a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum When {
    Instant(Timestamp),
    Local(DateTime),
    Day(Date),
}

impl When {
    pub fn read(text: &str) -> Result<Self, String> {
        let text = narrow(text);
        let text = text.trim();
        if let Ok(instant) = text.parse() {
            return Ok(Self::Instant(instant));
        }
        if let Some(text) = text.strip_suffix(" UTC").filter(|rest| !rest.contains("UTC")) {
            let seconds = Self::read(text)?.seconds(&TimeZone::UTC, false)?;
            return Timestamp::from_second(seconds).map(Self::Instant).or(Err(OUT_OF_RANGE.into()));
        }
        let Some(colon) = text.find(':') else {
            return compact(text).map_or_else(|| date(text).map(Self::Day), Ok);
        };
        let cut = text[..colon].rfind([' ', 'T', 't']).ok_or(EXPECTED)?;
        let time = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"]
            .iter()
            .find_map(|format| Time::strptime(format, &text[cut + 1..]).ok());
        let date = date(text[..cut].trim_end_matches([' ', ',']))?;
        Ok(Self::Local(date.to_datetime(time.ok_or(EXPECTED)?)))
    }

    /// For a layout that is known to write `3/4/2031` for the fourth of March.
    pub fn read_month_first(text: &str) -> Result<Self, String> {
        let date = Date::strptime("%m/%d/%Y", text).ok().filter(|date| date.year() >= 1000);
        date.map_or_else(|| Self::read(text), |date| Ok(Self::Day(date)))
    }

    pub fn seconds(self, zone: &TimeZone, end_of_day: bool) -> Result<i64, String> {
        let instant = match self {
            Self::Instant(instant) => Ok(instant),
            Self::Local(time) => zone.to_timestamp(time),
            Self::Day(day) if end_of_day => {
                day.tomorrow().and_then(|it| zone.to_timestamp(it.into()))
            }
            Self::Day(day) => zone.to_timestamp(day.into()),
        };
        let seconds = instant.ok().map(Timestamp::as_second);
        // An end of 0 would mean no end at all.
        let earliest = i64::from(end_of_day);
        seconds
            .filter(|it| (earliest..=LATEST_TIME).contains(it))
            .ok_or_else(|| OUT_OF_RANGE.into())
    }
}

/// `20261231`, or `20261231180000`.
fn compact(text: &str) -> Option<When> {
    match text.len() {
        _ if !(text.starts_with("20") || text.starts_with("19"))
            || !text.bytes().all(|byte| byte.is_ascii_digit()) =>
        {
            None
        }
        8 => text.parse().ok().map(When::Day),
        14 => format!("{}T{}", &text[..8], &text[8..]).parse().ok().map(When::Local),
        _ => None,
    }
}

fn date(text: &str) -> Result<Date, String> {
    const CERTAIN: [&str; 9] = [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d.%m.%Y",
        "%d %b %Y",
        "%d %B %Y",
        "%d-%b-%Y",
        "%b %d, %Y",
        "%B %d, %Y",
    ];
    // A year of two digits could be a day.
    let read = |format: &str| Date::strptime(format, text).ok().filter(|date| date.year() >= 1000);
    if let Some(date) = CERTAIN.into_iter().find_map(read) {
        return Ok(date);
    }
    let day_first = read("%d/%m/%Y").or_else(|| read("%d-%m-%Y"));
    match (day_first, read("%m/%d/%Y").or_else(|| read("%m-%d-%Y"))) {
        (Some(one), Some(other)) if one != other => {
            Err(format!("could mean {one} or {other}; write it as one of those"))
        }
        (one, other) => one.or(other).ok_or_else(|| EXPECTED.into()),
    }
}
