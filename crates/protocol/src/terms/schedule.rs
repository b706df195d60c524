//! The hours of the week in which a bidder runs.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const DAY_MINUTES: u16 = 24 * 60;
const MOST_SPANS: usize = 168;
const LONGEST_BYTES: usize = 4096;
const EXPECTED: &str = "write it as mon-fri 09:00-17:30; sat 10:00-14:00";

/// For each day from Monday: spans of minutes on the bidder's clocks, in order and apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule(Arc<[Vec<Range<u16>>; 7]>);

impl Schedule {
    /// The spans of a day, in seconds from midnight. Monday is 0.
    pub fn spans(&self, weekday: usize) -> impl Iterator<Item = Range<i64>> {
        self.0[weekday].iter().map(|it| 60 * i64::from(it.start)..60 * i64::from(it.end))
    }
}

fn days(word: &str) -> Option<Vec<usize>> {
    let day = |name: &str| DAYS.iter().position(|day| name.len() >= 2 && day.starts_with(name));
    let (first, last) = match word {
        "daily" => (0, 6),
        "weekdays" => (0, 4),
        "weekends" => (5, 6),
        _ => {
            word.split_once('-').map_or(day(word).zip(day(word)), |it| day(it.0).zip(day(it.1)))?
        }
    };
    Some((0..=(last + 7 - first) % 7).map(|later| (first + later) % 7).collect())
}

/// A span that does not end after its start runs into the next day.
fn span(word: &str) -> Option<Range<u16>> {
    let minute = |time: &str| {
        let (hour, minute) = time.split_once(':').filter(|it| it.1.len() == 2)?;
        let (hour, minute) = (u16::from(hour.parse::<u8>().ok()?), minute.parse::<u16>().ok()?);
        Some(60 * hour + minute).filter(|it| minute < 60 && *it <= DAY_MINUTES)
    };
    let (start, end) = word.split_once('-').and_then(|it| minute(it.0).zip(minute(it.1)))?;
    (start < DAY_MINUTES && start != end)
        .then_some(start..if end > start { end } else { end + DAY_MINUTES })
}

impl FromStr for Schedule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > LONGEST_BYTES {
            return Err(format!("is longer than {LONGEST_BYTES} bytes"));
        }
        let text = text.to_lowercase().replace(['–', '—'], "-").replace(" - ", "-");
        let mut groups = Vec::<(Vec<usize>, Vec<Range<u16>>)>::new();
        for part in text.split([';', '\n']) {
            let mut group = <(Vec<_>, Vec<_>)>::default();
            for word in
                part.split(|c: char| c.is_whitespace() || c == ',').filter(|it| !it.is_empty())
            {
                match (days(word), span(word)) {
                    (Some(days), _) if group.1.is_empty() => group.0.extend(days),
                    (Some(days), _) => {
                        groups.push(std::mem::replace(&mut group, (days, Vec::new())))
                    }
                    (_, Some(span)) => group.1.push(span),
                    _ => {
                        return Err(format!(
                            "has {word:?}, which is neither days nor hours; {EXPECTED}"
                        ));
                    }
                }
            }
            groups.extend((group != Default::default()).then_some(group));
        }
        let mut week: [Vec<Range<u16>>; 7] = Default::default();
        for (days, spans) in groups {
            let whole_day = spans.is_empty().then_some(0..DAY_MINUTES);
            for day in (0..7).filter(|day| days.is_empty() || days.contains(day)) {
                for Range { start, end } in spans.iter().cloned().chain(whole_day.clone()) {
                    week[day].push(start..end.min(DAY_MINUTES));
                    week[(day + 1) % 7].extend((end > DAY_MINUTES).then(|| 0..end - DAY_MINUTES));
                }
            }
        }
        for spans in &mut week {
            spans.sort_by_key(|it| it.start);
            spans.dedup_by(|next, kept| {
                let touches = next.start <= kept.end;
                kept.end = if touches { kept.end.max(next.end) } else { kept.end };
                touches
            });
        }
        match week.iter().map(Vec::len).sum() {
            0 => Err(format!("has no hours; {EXPECTED}")),
            1..=MOST_SPANS => Ok(Self(week.into())),
            _ => Err(format!("has more than {MOST_SPANS} spans in a week")),
        }
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |minute: u16| format!("{:02}:{:02}", minute / 60, minute % 60);
        let days: Vec<_> = DAYS.iter().map(|name| &name[..3]).zip(&*self.0).collect();
        let groups =
            days.chunk_by(|a, b| a.1 == b.1).filter(|it| !it[0].1.is_empty()).map(|group| {
                let last = group[1..].last().map(|it| format!("-{}", it.0)).unwrap_or_default();
                let spans =
                    group[0].1.iter().map(|it| format!(" {}-{}", time(it.start), time(it.end)));
                format!("{}{last}{}", group[0].0, spans.collect::<String>())
            });
        f.write_str(&groups.collect::<Vec<_>>().join("; "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_is_written_in_one_way_however_it_was_read() {
        for (text, written) in [
            ("mon-fri 09:00-17:30", "mon-fri 09:00-17:30"),
            ("Saturday, Sun", "sat-sun 00:00-24:00"),
            ("9:00 – 12:00, 11:00-13:00", "mon-sun 09:00-13:00"),
            ("sun 22:00-02:00", "mon 00:00-02:00; sun 22:00-24:00"),
            ("mon 08:00-09:00, wed 20:00-00:00", "mon 08:00-09:00; wed 20:00-24:00"),
        ] {
            let schedule: Schedule = text.parse().unwrap();
            assert_eq!((schedule.to_string(), written.parse()), (written.into(), Ok(schedule)));
        }
        for text in [";", "mon 9-5", "mon 09:00-25:00", "mon 09:00-09:00", "lundi"] {
            assert!(text.parse::<Schedule>().is_err(), "{text}");
        }
    }
}
