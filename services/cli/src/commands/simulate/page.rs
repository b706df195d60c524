//! The comparison as one page, with no script and nothing to fetch.

use std::cmp::Reverse;

use allot_api::v1::Bidder;
use allot_auction::Micros;
use allot_offline::{Run, Sample};

use super::chart::{Chart, Line, escaped};
use super::comparison::{Comparison, Earnings, rounded, share};
use crate::output::count;

const STYLE: &str = include_str!("page.css");
const BIDDERS_SHOWN: usize = 8;
/// A bidder can seldom spend its very last micro, so this much counts as all.
const DRAINED: f32 = 0.95;

/// A policy that earns less than this share of the best one's revenue would flatten the others' leads.
const CLOSE: f64 = 0.8;

/// `inputs` are the files and settings, each with its name.
pub fn render(comparison: &Comparison, inputs: &[(&str, String)]) -> String {
    let Comparison { hindsight, policies, shuffles, .. } = comparison;
    let mut ranked: Vec<_> = policies.iter().collect();
    ranked.sort_by_key(|it| Reverse(it.revenue()));
    let most = ranked.first().map_or(0, |it| it.revenue());
    let has_best = ranked.iter().any(|it| it.revenue() < most);
    let rows = ranked.iter().map(|it| {
        let mark = if has_best && it.revenue() == most { " ★ best" } else { "" };
        [
            format!("{}{mark}", it.name),
            it.revenue_text(),
            share(it.revenue(), hindsight),
            count(it.filled()),
        ]
    });
    let of_baseline = format!("Of the {}", comparison.baseline());
    let summary = table("", ["Policy", "Revenue", &of_baseline, "Queries filled"], rows);
    let input = |(name, value): &(&str, String)| {
        format!("<dt>{name}</dt><dd><bdi>{}</bdi></dd>", escaped(value))
    };
    let inputs: String = inputs.iter().map(input).collect();
    let charts = charts(&ranked, comparison);
    let sections: String = ranked.iter().map(|it| section(it, comparison)).collect();
    let (scope, optimum) = (escaped(&comparison.scope()), escaped(&comparison.bound()));
    let order = if *shuffles > 1 { " What follows shows the first shuffle." } else { "" };
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Allot: what each policy would earn</title>
<style>{STYLE}</style>
<h1>What each policy would earn</h1>
<p>{scope} {optimum}</p>
{summary}
<h2>What was run</h2>
<dl>{inputs}</dl>
<h2>Over the day</h2>
<p>Times are UTC.{order}</p>
{charts}
{sections}
</html>
"#
    )
}

/// `ranked` has the best policy first.
fn charts(ranked: &[&Earnings], comparison: &Comparison) -> String {
    let Comparison { hindsight, period, .. } = comparison;
    let chart = |title: &str, unit, lines| Chart { title, period, unit, lines }.render();
    let by_policy = |count, value: &dyn Fn(usize, &Sample) -> f64| -> Vec<_> {
        let line = |(series, it): (usize, &&Earnings)| Line {
            name: it.name.clone(),
            series: Some(series),
            values: it.first.samples.iter().enumerate().map(|(mark, it)| value(mark, it)).collect(),
        };
        ranked.iter().take(count).enumerate().map(line).collect()
    };
    let Some(best) = ranked.first() else { return String::new() };

    let mut earned = by_policy(ranked.len(), &|_, sample| units(sample.revenue));
    let name = format!("the {} for the whole log", comparison.baseline());
    earned.push(Line { name, series: None, values: vec![units(hindsight.revenue)] });
    let mut page = chart("Revenue so far", "", earned);

    let close =
        ranked.iter().filter(|it| it.revenue() as f64 >= CLOSE * best.revenue() as f64).count();
    if close > 1 {
        let leads = by_policy(close, &|mark, sample| {
            units(sample.revenue) - units(best.first.samples[mark].revenue)
        });
        page += &chart(&format!("Revenue so far, above or below that of {}", best.name), "", leads);
        page += "<p>A line that rises and then falls is a policy that spends its best bidders' budgets \
                 early, and lacks them later.";
        page += if close < ranked.len() {
            " Policies that end over 20% behind are left out.</p>"
        } else {
            "</p>"
        };
    }
    let drained = by_policy(ranked.len(), &|_, Sample { used, .. }| {
        100.0 * used.iter().filter(|it| **it >= DRAINED).count() as f64 / used.len().max(1) as f64
    });
    page + &chart("Bidders that have spent 95% of their daily budget", "%", drained)
}

fn section(earnings: &Earnings, comparison: &Comparison) -> String {
    let Run { bidders, samples, .. } = &earnings.first;
    let most = |amount: fn(&Bidder) -> i64| {
        let mut places: Vec<_> =
            (0..bidders.len()).filter(|at| amount(&bidders[*at]) > 0).collect();
        places.sort_by_key(|at| Reverse(amount(&bidders[*at])));
        places.into_iter().take(BIDDERS_SHOWN)
    };
    let lines = most(|bidder| bidder.daily_budget_micros).enumerate().map(|(series, at)| Line {
        name: bidders[at].id.clone(),
        series: Some(series),
        values: samples.iter().map(|sample| 100.0 * f64::from(sample.used[at])).collect(),
    });
    let (title, period) = ("How the largest budgets drained", &comparison.period);
    let chart = Chart { title, period, unit: "%", lines: lines.collect() }.render();

    let rows = most(left).map(|at| &bidders[at]).map(|bidder| {
        [bidder.id.clone(), rounded(bidder.daily_budget_micros), rounded(left(bidder))]
    });
    let total = bidders.iter().map(left).fold(0, i64::saturating_add);
    let caption = format!("Who was left with the most, of {} in all", rounded(total));
    let table = table(&caption, ["Bidder", "Daily budget", "Left"], rows);
    format!("<h2>{}</h2>\n<div class=\"pair\">{chart}{table}</div>\n", escaped(&earnings.name))
}

fn table<const N: usize>(
    caption: &str,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let headings = headings.map(|heading| format!("<th>{}</th>", escaped(heading))).concat();
    let cell = |text: String| format!("<td><bdi>{}</bdi></td>", escaped(&text));
    let rows: String = rows.map(|row| format!("<tr>{}</tr>\n", row.map(cell).concat())).collect();
    format!("<table><caption>{}</caption><tr>{headings}</tr>\n{rows}</table>", escaped(caption))
}

fn left(bidder: &Bidder) -> i64 {
    bidder.daily_budget_micros - bidder.spent_today_micros
}

fn units(amount: Micros) -> f64 {
    amount.get() as f64 / 1e6
}
