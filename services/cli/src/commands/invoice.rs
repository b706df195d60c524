use std::cmp::Reverse;

use allot_api::v1::{Breakdown, GetReportRequest, GetStatementRequest, StatementLineKind};
use allot_import::spreadsheet_text;
use anyhow::Result;
use serde_json::{Value, json};

use super::report::sum_days;
use crate::connect::{Connection, Global};
use crate::output;
use crate::values::DayFlags;

const MICRO_PLACES: u32 = 6;

/// Export what a wallet or a bidder was billed and refunded, rounded to the currency's unit
///
/// The total is the exact one, rounded. Each line is rounded down or up so that the lines add up to it.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("payer").required(true), after_help = "Examples:
  allot invoice --wallet 'Kite Ltd' --from 2026-03-01 --to 2026-03-31 --csv > march.csv
  allot invoice --bidder 'Kite spring' --by ad --decimals 0")]
pub struct Args {
    /// Its lines are the bills and refunds of this wallet's statement
    #[arg(long, value_name = "ID", group = "payer")]
    wallet: Option<String>,
    /// Its lines are from this bidder's report, where a late click counts for the day of its placement
    #[arg(long, value_name = "ID", group = "payer", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    bidder: Option<String>,
    #[command(flatten)]
    days: DayFlags,
    /// What a bidder's invoice has a line for
    #[arg(long, value_name = "WHAT", default_value = "day", conflicts_with = "wallet")]
    by: By,
    /// The currency's decimal places: 2 for cents, 0 for yen
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(0..=6))]
    decimals: u32,
    /// Print CSV, with the total as its last row
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum By {
    Day,
    Ad,
    Keyword,
}

struct Line {
    /// A day, an ad or a keyword.
    item: String,
    /// Negative for a refund.
    micros: i64,
    note: String,
}

impl Line {
    fn kind(&self) -> &'static str {
        if self.micros < 0 { "refund" } else { "bills" }
    }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let lines = self.lines(&global.connect().await?).await?;
        let unit = 10_i64.pow(MICRO_PLACES - self.decimals);
        let rounded = round_together(&Vec::from_iter(lines.iter().map(|it| it.micros)), unit);
        let total = rounded.iter().fold(0, |sum: i64, it| sum.saturating_add(*it));
        if global.json {
            let lines = lines.iter().zip(&rounded).map(|(it, amount)| {
                json!({ "item": it.item, "kind": it.kind(), "note": it.note, "exact_micros": it.micros, "amount_micros": amount })
            });
            return output::json(
                json!({ "lines": Value::from_iter(lines), "total_micros": total }),
            );
        }
        let text =
            |text: &str| if self.csv { spreadsheet_text(text).into() } else { text.to_owned() };
        let amount = |micros| with_places(micros, self.decimals);
        let rows = lines.iter().zip(&rounded).map(|(it, micros)| {
            [text(&it.item), it.kind().into(), amount(*micros), text(&it.note)]
        });
        let rows = rows.chain([[String::new(), "total".into(), amount(total), String::new()]]);
        match self.csv {
            true => output::csv(&["item", "kind", "amount", "note"], rows.map(Vec::from)),
            false => output::line(output::table(["item", "kind", ">amount", "note"], rows)),
        }
    }

    async fn lines(&self, connection: &Connection) -> Result<Vec<Line>> {
        let DayFlags { from: first_day, to: last_day } = self.days.clone().in_order()?;
        if let Some(wallet_id) = self.wallet.clone() {
            let request =
                GetStatementRequest { wallet_id, first_day, last_day, ..Default::default() };
            let lines =
                allot_net::pages::statement(connection.admin(), request).await?.lines.into_iter();
            let owed = lines.filter(|it| {
                matches!(it.kind(), StatementLineKind::Bills | StatementLineKind::Refund)
            });
            return Ok(owed
                .map(|it| Line { item: it.day, micros: -it.amount_micros, note: it.reason })
                .collect());
        }
        let by = match self.by {
            By::Day => Breakdown::Unspecified,
            By::Ad => Breakdown::Ad,
            By::Keyword => Breakdown::Keyword,
        };
        let bidder_id = self.bidder.clone().unwrap_or_default();
        let request = GetReportRequest {
            bidder_id,
            first_day,
            last_day,
            by: by.into(),
            ..Default::default()
        };
        let rows = allot_net::pages::report(connection.admin(), request).await?;
        if rows.iter().any(|row| row.unattributed && row.billed_micros > 0) {
            output::warn(
                "some of these days have no breakdown, so their bills are one unattributed line",
            );
        }
        let rows = if self.by == By::Day { rows } else { sum_days(rows) };
        let lines = rows.into_iter().flat_map(|row| {
            // A row has only one of these.
            let item = [row.day, row.ad_id, row.keyword].concat();
            let note = if row.unattributed { "unattributed" } else { "" };
            [row.billed_micros, -row.refunded_micros].map(|micros| Line {
                item: item.clone(),
                micros,
                note: note.into(),
            })
        });
        Ok(lines.filter(|line| line.micros != 0).collect())
    }
}

/// Rounds to multiples of `unit` that add up to the rounded sum, of which a half goes up. Those with
/// the largest remainders are rounded up, so none moves by a whole unit.
fn round_together(amounts: &[i64], unit: i64) -> Vec<i64> {
    let remainder = |at: &usize| amounts[*at].rem_euclid(unit);
    let mut order: Vec<_> = (0..amounts.len()).collect();
    order.sort_by_key(|at| Reverse(remainder(at)));
    let ups = (order.iter().map(remainder).sum::<i64>() + unit / 2) / unit;
    let mut rounded: Vec<_> = amounts.iter().map(|it| it - it.rem_euclid(unit)).collect();
    order.into_iter().take(ups as usize).for_each(|at| rounded[at] += unit);
    rounded
}

/// For a multiple of the unit.
fn with_places(micros: i64, places: u32) -> String {
    let (sign, size) = (if micros < 0 { "-" } else { "" }, micros.unsigned_abs());
    let fraction = format!(".{:06}", size % 1_000_000);
    format!("{sign}{}{}", size / 1_000_000, &fraction[..places as usize + usize::from(places > 0)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_add_up_to_the_rounded_total_and_none_moves_by_a_unit() {
        let mut random = fastrand::Rng::with_seed(1);
        for unit in [1, 10_000, 1_000_000].repeat(200) {
            let amounts: Vec<_> = (0..random.usize(..40))
                .map(|_| random.i64(-9..90) * random.i64(1..70_000))
                .collect();
            let rounded = round_together(&amounts, unit);
            let total = (amounts.iter().sum::<i64>() + unit / 2).div_euclid(unit) * unit;
            assert_eq!(rounded.iter().sum::<i64>(), total);
            assert!(
                amounts.iter().zip(rounded).all(|(a, b)| b % unit == 0 && (a - b).abs() < unit)
            );
        }
    }

    #[test]
    fn an_amount_has_just_the_currencys_places() {
        let amounts = [(3_000_000, 0), (-50_000, 2), (1_250_000, 3)];
        assert_eq!(
            amounts.map(|(micros, places)| with_places(micros, places)),
            ["3", "-0.05", "1.250"]
        );
    }
}
