//! How often one user may see a bidder.

use std::fmt;
use std::str::FromStr;

const MOST_PLACEMENTS: u16 = 1000;
const LONGEST_SECONDS: u32 = 90 * 86_400;
const UNITS: [(&[&str], u32); 5] = [
    (&["w", "week"], 7 * 86_400),
    (&["d", "day"], 86_400),
    (&["h", "hour", "hr"], 3600),
    (&["m", "minute", "min"], 60),
    (&["s", "second", "sec"], 1),
];

/// At most so many placements in any span of so many seconds. It is written as `3/24h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrequencyCap {
    pub placements: u16,
    pub seconds: u32,
}

impl FromStr for FrequencyCap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let (placements, window) = text.split_once('/')?;
            let window = window.trim().to_lowercase();
            let (count, unit) = window.split_at(window.find(|c: char| !c.is_ascii_digit())?);
            let unit = unit.trim();
            let unit = unit.strip_suffix('s').filter(|it| it.len() > 1).unwrap_or(unit);
            let (_, seconds) = UNITS.iter().find(|it| it.0.contains(&unit))?;
            let count: u32 = if count.is_empty() { 1 } else { count.parse().ok()? };
            Some(Self {
                placements: placements.trim().parse().ok()?,
                seconds: count.checked_mul(*seconds)?,
            })
        };
        let fits = |it: &Self| {
            (1..=MOST_PLACEMENTS).contains(&it.placements)
                && (1..=LONGEST_SECONDS).contains(&it.seconds)
        };
        read().filter(fits).ok_or(format!("is not a cap such as 3/24h or 10/7d, of 1 to {MOST_PLACEMENTS} placements in up to 90 days"))
    }
}

impl fmt::Display for FrequencyCap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = &UNITS[if self.seconds > 86_400 { 1 } else { 2 }..];
        let (names, unit) =
            units.iter().find(|it| self.seconds.is_multiple_of(it.1)).ok_or(fmt::Error)?;
        write!(f, "{}/{}{}", self.placements, self.seconds / unit, names[0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cap_is_written_in_one_way_however_it_was_read() {
        for (text, written) in
            [("3/24h", "3/24h"), ("3 / day", "3/24h"), ("9/2 Weeks", "9/14d"), ("1/90s", "1/90s")]
        {
            assert_eq!(text.parse::<FrequencyCap>().unwrap().to_string(), written);
        }
        for text in ["3", "0/1h", "3/0h", "3/24", "1001/1h", "1/91d", "1/5ms", "1/9999999999h"] {
            assert!(text.parse::<FrequencyCap>().is_err(), "{text}");
        }
    }
}
