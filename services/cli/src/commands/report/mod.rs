mod columns;

use std::collections::BTreeMap;

use allot_api::v1::{Breakdown, GetReportRequest, ReportRow};
use allot_auction::BidderId;
use anyhow::Result;

use self::columns::Columns;
use crate::connect::Global;
use crate::output;
use crate::values::DayFlags;

/// Show placements, clicks, conversions and money for each bidder and day
#[derive(clap::Args)]
#[command(
    after_help = "Days are the bidder's own. An event counts towards the day of its placement, and a refund
towards the day on which it was made. The rows of a breakdown add up to their day.

Examples:
  allot report --from 2026-03-01 --to 2026-03-31 --by day --csv > march.csv
  allot report --bidder 'Kite spring' --by keyword --sum-days"
)]
pub struct Args {
    /// Only this bidder
    #[arg(long, value_name = "ID")]
    bidder: Option<String>,
    #[command(flatten)]
    days: DayFlags,
    /// Split each bidder's days
    #[arg(long, value_name = "WHAT")]
    by: Option<By>,
    /// Add the days up; hours become hours of the day
    #[arg(long)]
    sum_days: bool,
    /// Print CSV for a spreadsheet, without the total; it has every column only with --by
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    Day,
    Ad,
    Keyword,
    Hour,
    Wallet,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let admin = global.connect().await?.admin();
        let by = match self.by {
            None | Some(By::Day) => Breakdown::Unspecified,
            Some(By::Ad) => Breakdown::Ad,
            Some(By::Keyword) => Breakdown::Keyword,
            Some(By::Hour) => Breakdown::Hour,
            Some(By::Wallet) => Breakdown::Wallet,
        };
        let (bidder_id, DayFlags { from, to }) = (self.bidder.unwrap_or_default(), self.days);
        let request = GetReportRequest {
            bidder_id,
            first_day: from,
            last_day: to,
            by: by.into(),
            ..Default::default()
        };
        let mut rows = allot_net::pages::report(admin, request).await?;
        if self.sum_days {
            rows = sum_days(rows);
        }
        let columns = Columns { by, has_days: !self.sum_days };
        if self.csv {
            return columns.print_csv(&rows, self.by.is_some());
        }
        let total = rows.iter().fold(ReportRow::default(), plus);
        if global.json {
            output::json(columns.json(&rows, &total))
        } else {
            output::line(columns.table(&rows, total))
        }
    }
}

/// The names are those of `sum`.
fn plus(mut sum: ReportRow, row: &ReportRow) -> ReportRow {
    sum.showings += row.showings;
    sum.impressions += row.impressions;
    sum.clicks += row.clicks;
    sum.conversions += row.conversions;
    for (sum, more) in [
        (&mut sum.billed_micros, row.billed_micros),
        (&mut sum.held_micros, row.held_micros),
        (&mut sum.unbilled_micros, row.unbilled_micros),
        (&mut sum.conversion_value_micros, row.conversion_value_micros),
        (&mut sum.refunded_micros, row.refunded_micros),
        (&mut sum.budget_micros, row.budget_micros),
    ] {
        *sum = sum.saturating_add(more);
    }
    sum
}

/// One row for each bidder and whatever the rows are by.
pub fn sum_days(rows: Vec<ReportRow>) -> Vec<ReportRow> {
    let mut sums = BTreeMap::<_, ReportRow>::new();
    for mut row in rows {
        row.hour = row.hour.split_once('T').and_then(|it| it.1.get(..5)).unwrap_or_default().into();
        let names = [&row.ad_id, &row.keyword, &row.hour, &row.wallet_id].map(Clone::clone);
        let key = (BidderId::from(&*row.bidder_id), row.unattributed, names);
        let sum = sums.remove(&key).map_or_else(|| row.clone(), |sum| plus(sum, &row));
        sums.insert(key, ReportRow { day: String::new(), ..sum });
    }
    sums.into_values().collect()
}
