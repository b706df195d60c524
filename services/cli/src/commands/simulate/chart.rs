//! Line charts over the log's period, as inline SVG.
//!
//! Everything is placed in percent and only the lines are stretched, so labels keep their size on a
//! screen of any width.

use std::ops::Range;

use jiff::Timestamp;

const TIME_TICKS: i64 = 4;

pub struct Line {
    pub name: String,
    /// Picks the colour. `None` is the optimum, a dashed line that does not start from zero.
    pub series: Option<usize>,
    /// One for each mark.
    pub values: Vec<f64>,
}

pub struct Chart<'a> {
    pub title: &'a str,
    pub period: &'a Range<i64>,
    /// Follows the numbers on the vertical axis.
    pub unit: &'a str,
    pub lines: Vec<Line>,
}

/// Makes any text safe between tags and in quoted attributes.
pub fn escaped(text: &str) -> String {
    html_escape::encode_quoted_attribute(text).into()
}

impl Chart<'_> {
    pub fn render(&self) -> String {
        let values = || self.lines.iter().flat_map(|line| &line.values).copied();
        let (lowest, highest) = (values().fold(0.0, f64::min), values().fold(0.0, f64::max));
        let step = round_step(if highest > lowest { (highest - lowest) / 5.0 } else { 1.0 });
        let bottom = (lowest / step + 1e-6).floor();
        let top = (highest / step - 1e-6).ceil().max(bottom + 1.0);
        let y = |value: f64| 100.0 * (top - value / step) / (top - bottom);

        let (mut axes, mut longest) = (String::new(), 0);
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        for value in (bottom as i32..=top as i32).map(|tick| f64::from(tick) * step) {
            let digits = match decimals {
                0 => crate::output::count(value.abs() as u64),
                _ => format!("{:.decimals$}", value.abs()),
            };
            let (label, y) =
                (format!("{}{digits}{}", if value < 0.0 { "−" } else { "" }, self.unit), y(value));
            longest = label.chars().count().max(longest);
            axes += &format!(
                r#"<line class="grid" x2="100%" y1="{y:.1}%" y2="{y:.1}%"/><text x="-6" y="{y:.1}%" dy="4" text-anchor="end">{label}</text>"#
            );
        }
        for tick in 0..=TIME_TICKS {
            let anchor = match tick {
                0 => "start",
                TIME_TICKS => "end",
                _ => "middle",
            };
            let (x, class, time) =
                (100 * tick / TIME_TICKS, ["", "minor"][tick as usize % 2], self.time(tick));
            axes += &format!(
                r#"<text class="{class}" x="{x}%" y="100%" dy="20" text-anchor="{anchor}">{time}</text>"#
            );
        }
        let (mut lines, mut legend) = (String::new(), String::new());
        for Line { name, series, values } in &self.lines {
            let first = values.first().filter(|_| series.is_none()).unwrap_or(&0.0);
            let points = (0_u32..).zip([first].into_iter().chain(values)).map(|(mark, value)| {
                format!("{:.2},{:.2} ", 100.0 * f64::from(mark) / values.len() as f64, y(*value))
            });
            let (points, name) = (points.collect::<String>(), escaped(name));
            let class = series.map_or("optimum".into(), |series| format!("s{}", series % 8));
            lines += &format!(
                r#"<polyline class="{class}" points="{points}"><title>{name}</title></polyline>"#
            );
            legend += &format!(r#"<li><i class="{class}"></i><bdi>{name}</bdi></li>"#);
        }
        let (title, margin) = (escaped(self.title), longest + 1);
        format!(
            r#"<figure><figcaption>{title}</figcaption><div class="plot" style="padding-left:{margin}ch"><svg role="img" aria-label="{title}">{axes}<svg viewBox="0 0 100 100" preserveAspectRatio="none">{lines}</svg></svg></div><ul>{legend}</ul></figure>"#
        )
    }

    fn time(&self, tick: i64) -> String {
        let length = self.period.end - self.period.start;
        let pattern = match length {
            ..600 => "%H:%M:%S",
            600..=86_400 => "%H:%M",
            _ => "%b %d %H:%M",
        };
        let time = Timestamp::from_second(self.period.start + length * tick / TIME_TICKS);
        time.map(|time| time.strftime(pattern).to_string()).unwrap_or_default()
    }
}

/// The least of 1, 2 and 5 times a power of ten that reaches `least`.
fn round_step(least: f64) -> f64 {
    let power = 10_f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0].map(|it| it * power).into_iter().find(|it| *it >= least).unwrap_or(10.0 * power)
}
