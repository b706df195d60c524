use allot_api::v1::{GetReportRequest, ReportRow};
use allot_auction::Micros;
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output::{self, count, money};

/// Show placements, clicks and money for each bidder and day
#[derive(clap::Args)]
#[command(
    after_help = "Days are the bidder's own. An event counts towards the day of its placement.

Example:
  allot report --from 2026-03-01 --to 2026-03-31 --csv > march.csv"
)]
pub struct Args {
    /// Only this bidder
    #[arg(long, value_name = "ID")]
    bidder: Option<String>,
    /// The first day, as YYYY-MM-DD
    #[arg(long, value_name = "DAY")]
    from: Option<String>,
    /// The last day
    #[arg(long, value_name = "DAY")]
    to: Option<String>,
    /// Print CSV for a spreadsheet, without the total
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let admin = global.connect().await?.admin();
        let [bidder_id, first_day, last_day] =
            [self.bidder, self.from, self.to].map(Option::unwrap_or_default);
        let request = GetReportRequest { bidder_id, first_day, last_day, ..Default::default() };
        let rows = allot_net::pages::report(admin, request).await?;
        let total = total(&rows);
        if self.csv {
            return print_csv(&rows);
        }
        if global.json {
            let rows = rows.iter().map(|row| {
                let names = json!({ "bidder_id": row.bidder_id, "day": row.day, "budget_micros": row.budget_micros });
                with_figures(names, row)
            });
            return output::json(
                json!({ "rows": Value::from_iter(rows), "total": with_figures(json!({}), &total) }),
            );
        }
        let rows = rows.iter().chain([&total]).map(|row| {
            let [billed, held, unbilled] = amounts(row).map(money);
            [
                row.bidder_id.clone(),
                row.day.clone(),
                count(row.showings),
                count(row.clicks),
                billed,
                held,
                unbilled,
            ]
        });
        output::line(output::table(
            ["bidder", "day", ">showings", ">clicks", ">billed", ">held", ">unbilled"],
            rows,
        ))
    }
}

fn amounts(row: &ReportRow) -> [i64; 3] {
    [row.billed_micros, row.held_micros, row.unbilled_micros]
}

fn total(rows: &[ReportRow]) -> ReportRow {
    let sum =
        |at: usize| rows.iter().map(|row| Micros::clamped(amounts(row)[at])).sum::<Micros>().get();
    ReportRow {
        day: "total".into(),
        showings: rows.iter().map(|row| row.showings).sum(),
        clicks: rows.iter().map(|row| row.clicks).sum(),
        billed_micros: sum(0),
        held_micros: sum(1),
        unbilled_micros: sum(2),
        ..ReportRow::default()
    }
}

fn with_figures(mut object: Value, row: &ReportRow) -> Value {
    object["showings"] = row.showings.into();
    object["clicks"] = row.clicks.into();
    for (name, micros) in
        ["billed_micros", "held_micros", "unbilled_micros"].into_iter().zip(amounts(row))
    {
        object[name] = micros.into();
    }
    object
}

fn print_csv(rows: &[ReportRow]) -> Result<()> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(["bidder", "day", "showings", "clicks", "billed", "held", "unbilled"])?;
    for row in rows {
        let names = [allot_import::spreadsheet_text(&row.bidder_id).into_owned(), row.day.clone()];
        let counts = [row.showings, row.clicks].map(|count| count.to_string());
        let amounts = amounts(row).map(|micros| Micros::clamped(micros).to_string());
        csv.write_record(names.into_iter().chain(counts).chain(amounts))?;
    }
    output::line(String::from_utf8(csv.into_inner()?)?.trim_end_matches('\n'))
}
