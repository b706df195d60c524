//! Dates and times.

use jiff::civil::{Date, DateTime};

/// Reads RFC 3339, or a date or time on the clocks of `zone`, as seconds since 1970.
pub fn parse_time(text: &str, zone: &str, end_of_day: bool) -> Result<i64, String> {
    if let Ok(time) = text.parse::<jiff::Timestamp>() {
        return Ok(time.as_second());
    }
    let civil = if end_of_day && !text.contains(':') {
        text.parse::<Date>().and_then(Date::tomorrow).map(DateTime::from)
    } else {
        text.parse()
    };
    let zoned = civil.and_then(|civil| civil.in_tz(zone));
    zoned.map(|time| time.timestamp().as_second()).map_err(|cause| format!("{text:?}: {cause}"))
}
