//! Line charts over the log's period, as inline SVG.

use std::ops::Range;

use jiff::Timestamp;

const HEIGHT: f64 = 280.0;
/// Room for the labels of the axes.
const LEFT: f64 = 66.0;
const RIGHT: f64 = 40.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 28.0;
const TIME_TICKS: i64 = 4;

pub struct Line {
    pub name: String,
    /// Picks the colour. `None` is the dashed line of the optimum.
    pub series: Option<usize>,
    /// One for each mark.
    pub values: Vec<f64>,
}

pub struct Chart<'a> {
    pub title: &'a str,
    pub width: f64,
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
    /// Every line starts from zero.
    pub fn render(&self) -> String {
        let values = self.lines.iter().flat_map(|line| &line.values);
        let highest = values.copied().fold(0.0, f64::max);
        let step = round_step(if highest > 0.0 { highest / 5.0 } else { 1.0 });
        let steps = (highest / step - 1e-6).ceil().max(1.0);
        let x = |part: f64| LEFT + part * (self.width - LEFT - RIGHT);
        let y = |value: f64| HEIGHT - BOTTOM - value / (steps * step) * (HEIGHT - TOP - BOTTOM);

        let mut svg = String::new();
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        for value in (0..=steps as u32).map(|tick| f64::from(tick) * step) {
            let label = match decimals {
                0 => crate::output::count(value as u64),
                _ => format!("{value:.decimals$}"),
            };
            let (y, end, unit) = (y(value), x(1.0), self.unit);
            svg += &format!(
                r#"<path class="grid" d="M{LEFT} {y:.1}H{end}"/><text x="{}" y="{:.1}" text-anchor="end">{label}{unit}</text>"#,
                LEFT - 6.0,
                y + 4.0,
            );
        }
        for tick in 0..=TIME_TICKS {
            let (x, y) = (x(tick as f64 / TIME_TICKS as f64), HEIGHT - 8.0);
            svg += &format!(
                r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{}</text>"#,
                self.time(tick)
            );
        }
        let mut legend = String::new();
        for Line { name, series, values } in &self.lines {
            let points = (0_u32..).zip([&0.0].into_iter().chain(values)).map(|(mark, value)| {
                format!("{:.1},{:.1} ", x(f64::from(mark) / values.len() as f64), y(*value))
            });
            let (points, name) = (points.collect::<String>(), escaped(name));
            let class = series.map_or("best".into(), |series| format!("s{}", series % 8));
            svg += &format!(
                r#"<polyline class="{class}" points="{points}"><title>{name}</title></polyline>"#
            );
            legend += &format!(r#"<li><i class="{class}"></i><bdi>{name}</bdi></li>"#);
        }
        let (title, width) = (escaped(self.title), self.width);
        format!(
            r#"<figure><figcaption>{title}</figcaption><svg viewBox="0 0 {width} {HEIGHT}" role="img" aria-label="{title}">{svg}</svg><ul>{legend}</ul></figure>"#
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
