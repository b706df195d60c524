//! A chart of one day. Its lines are SVG that stretches, and its scales are text, so both suit any width.

use std::ops::Range;

use jiff::civil::Time;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use maud::{Markup, html};

/// The gaps between the marks of each scale.
const STEPS: i64 = 4;

/// From one midnight of a zone to the next.
#[derive(Clone)]
pub struct Day {
    pub times: Range<i64>,
    zone: TimeZone,
}

impl Day {
    pub fn of(time: i64, zone: &TimeZone) -> Self {
        let date = zone.to_datetime(timestamp(time)).date();
        Self::on(date, zone)
    }

    pub fn on(date: jiff::civil::Date, zone: &TimeZone) -> Self {
        let start = |date: jiff::civil::Date| {
            date.to_zoned_datetime(zone.clone()).map_or(0, |it| it.timestamp().as_second())
        };
        Self { times: start(date)..start(date.saturating_add(1.day())), zone: zone.clone() }
    }

    /// How far through the day a time is by the wall clock, so that days of any length line up.
    pub fn share(&self, time: i64) -> f64 {
        if !self.times.contains(&time) {
            return f64::from(time >= self.times.end);
        }
        self.wall(time).duration_since(Time::midnight()).as_secs_f64() / 86_400.0
    }

    pub fn clock(&self, time: i64) -> String {
        self.wall(time).strftime("%H:%M").to_string()
    }

    /// When this day's clocks showed what they show at `time`, which is of another day.
    pub fn at_clock_of(&self, time: i64) -> i64 {
        let date = self.zone.to_datetime(timestamp(self.times.start)).date();
        let same = self.zone.to_timestamp(date.to_datetime(self.wall(time)));
        same.map_or(self.times.start, Timestamp::as_second)
    }

    fn wall(&self, time: i64) -> Time {
        self.zone.to_datetime(timestamp(time)).time()
    }
}

fn timestamp(time: i64) -> Timestamp {
    Timestamp::from_second(time).unwrap_or_default()
}

pub struct Line {
    pub name: &'static str,
    /// What the other is held against, which is drawn with dashes.
    pub is_reference: bool,
    /// Each is a share of the day, and a value. A gap is `None`.
    pub points: Vec<Option<(f64, f64)>>,
}

pub enum Unit {
    Money,
    Percent,
}

/// `summary` says in words what it shows, for those who cannot see it.
pub fn chart(summary: &str, unit: Unit, day: &Day, lines: &[Line]) -> Markup {
    let highest =
        lines.iter().flat_map(|it| it.points.iter().flatten()).map(|it| it.1).fold(0.0, f64::max);
    let (top, unit_name) = match unit {
        Unit::Money => (STEPS as f64 * round_step(highest / STEPS as f64), "Currency units"),
        Unit::Percent => (100.0, "Percent of queries"),
    };
    let value = |step: i64| {
        let text = allot_text::money((top * step as f64 / STEPS as f64 * 1e6).round() as i64);
        format!(
            "{}{}",
            text.trim_end_matches(".00"),
            if matches!(unit, Unit::Percent) { "%" } else { "" }
        )
    };
    let clock = |step: i64| format!("{}:00", 24 * step / STEPS);
    html! {
        figure.chart {
            figcaption {
                span { (unit_name) }
                @for line in lines.iter().rev() { span.key.reference[line.is_reference] { (line.name) } }
            }
            div.values aria-hidden="true" { @for step in (0..=STEPS).rev() { span { (value(step)) } } }
            svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label=(summary) {
                @for step in 0..=STEPS { path.grid d={ "M0 " (100 * step / STEPS) "H100M" (100 * step / STEPS) " 0V100" } {} }
                @for line in lines { path.line.reference[line.is_reference] d=(path(line, top)) {} }
            }
            div.times aria-hidden="true" { @for step in 0..=STEPS { span { (clock(step)) } } }
            small { "Time of day, " (day.zone.iana_name().unwrap_or("UTC")) }
        }
    }
}

/// A point that stands alone is drawn as a dot.
fn path(line: &Line, top: f64) -> String {
    let at = |(share, value): &(f64, f64)| {
        format!("{:.2} {:.2}", 100.0 * share, 100.0 * (1.0 - value / top))
    };
    let runs = line.points.split(Option::is_none).filter(|run| !run.is_empty());
    runs.map(|run| format!("M{}h0", run.iter().flatten().map(at).collect::<Vec<_>>().join("L")))
        .collect()
}

/// The least of 1, 1.5, 2, 2.5 or 5 times a power of ten that is as large.
fn round_step(least: f64) -> f64 {
    if least <= 0.0 {
        return 1.0;
    }
    let power = 10_f64.powf(least.max(1e-5).log10().floor());
    [1.0, 1.5, 2.0, 2.5, 5.0]
        .map(|it| it * power)
        .into_iter()
        .find(|it| *it >= least)
        .unwrap_or(10.0 * power)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scale_has_round_marks_and_room_for_the_highest_value() {
        assert_eq!([0.0, 1.0, 1.01, 26.0, 730.0].map(round_step), [1.0, 1.0, 1.5, 50.0, 1000.0]);
    }

    #[test]
    fn a_day_on_which_the_clocks_change_has_its_own_length() {
        let day = Day::on(jiff::civil::date(2026, 3, 29), &TimeZone::get("Europe/Berlin").unwrap());
        assert_eq!(
            (day.times.end - day.times.start, &*day.clock(day.times.start + 7200)),
            (23 * 3600, "03:00")
        );
        let (noon, before) = (day.times.start + 11 * 3600, Day::of(day.times.start - 1, &day.zone));
        assert_eq!(
            (day.share(noon), before.at_clock_of(noon) - before.times.start),
            (0.5, 12 * 3600)
        );
    }
}
