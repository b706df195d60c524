//! A report's rows as a table, as CSV and as JSON.

use allot_api::v1::{Breakdown, ReportRow};
use allot_import::spreadsheet_text;
use anyhow::Result;
use serde_json::{Value, json};

use crate::output::{self, count, money, plain_money};

#[derive(Clone, Copy)]
enum Figure {
    Count(u64),
    /// `None` where it would be divided by zero.
    Money(Option<i64>),
    Ratio(Option<f64>),
}

/// Its heading, its name in CSV and JSON, and how it is read. In JSON, money ends in `_micros`.
type Column = (&'static str, &'static str, fn(&ReportRow) -> Figure);

/// Plain CSV has only the first few, since programs may read those by position.
const FIRST_COLUMNS: usize = 5;
const COLUMNS: [Column; 11] = [
    (">showings", "showings", |it| Figure::Count(it.showings)),
    (">clicks", "clicks", |it| Figure::Count(it.clicks)),
    (">billed", "billed", |it| Figure::Money(Some(it.billed_micros))),
    (">held", "held", |it| Figure::Money(Some(it.held_micros))),
    (">unbilled", "unbilled", |it| Figure::Money(Some(it.unbilled_micros))),
    (">impressions", "impressions", |it| Figure::Count(it.impressions)),
    (">per click", "cost_per_click", |it| {
        Figure::Money(
            (it.billed_micros as u64 + it.clicks / 2).checked_div(it.clicks).map(|it| it as i64),
        )
    }),
    (">conversions", "conversions", |it| Figure::Count(it.conversions)),
    (">value", "conversion_value", |it| Figure::Money(Some(it.conversion_value_micros))),
    (">return", "return_on_spend", |it| {
        Figure::Ratio(
            (it.billed_micros > 0)
                .then(|| it.conversion_value_micros as f64 / it.billed_micros as f64),
        )
    }),
    (">refunded", "refunded", |it| Figure::Money(Some(it.refunded_micros))),
];

impl Figure {
    fn is_nothing(self) -> bool {
        matches!(self, Self::Count(0) | Self::Money(None | Some(0)) | Self::Ratio(None | Some(0.0)))
    }

    fn text(self, for_people: bool) -> String {
        match self {
            Self::Count(it) if for_people => count(it),
            Self::Count(it) => it.to_string(),
            Self::Money(it) => {
                it.map(if for_people { money } else { plain_money }).unwrap_or_default()
            }
            Self::Ratio(it) => it.map(|it| format!("{it:.2}")).unwrap_or_default(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Columns {
    pub by: Breakdown,
    pub has_days: bool,
}

impl Columns {
    /// A breakdown has nothing held or unbilled.
    fn figures(self) -> impl Iterator<Item = (usize, &'static Column)> {
        let is_whole_day = self.by == Breakdown::Unspecified;
        COLUMNS
            .iter()
            .enumerate()
            .filter(move |(_, it)| is_whole_day || !["held", "unbilled"].contains(&it.1))
    }

    /// The heading of what the rows are by, its name in JSON, and a row's value.
    fn part(self, row: &ReportRow) -> Option<(&'static str, &'static str, &str)> {
        match self.by {
            Breakdown::Unspecified => None,
            Breakdown::Ad => Some(("ad", "ad_id", &row.ad_id)),
            Breakdown::Keyword => Some(("keyword", "keyword", &row.keyword)),
            Breakdown::Hour => Some(("hour", "hour", &row.hour)),
            Breakdown::Wallet => Some(("wallet", "wallet_id", &row.wallet_id)),
        }
    }

    /// Each with its heading.
    fn names(self, row: &ReportRow) -> impl Iterator<Item = (&'static str, &str)> {
        let part = self.part(row).map(|(heading, _, name)| (heading, name));
        [("bidder", &*row.bidder_id)]
            .into_iter()
            .chain(self.has_days.then_some(("day", &*row.day)))
            .chain(part)
    }

    /// Of the later columns, it leaves out those that have nothing.
    pub fn table(self, rows: &[ReportRow], total: ReportRow) -> String {
        let shown: Vec<_> = self
            .figures()
            .filter(|(at, it)| *at < FIRST_COLUMNS || !it.2(&total).is_nothing())
            .map(|it| it.1)
            .collect();
        let cells = |row: &ReportRow, mut names: Vec<String>| {
            names.extend(shown.iter().map(|it| it.2(row).text(true)));
            names
        };
        let rows = rows.iter().map(|row| {
            let nameless = if row.unattributed { "(unattributed)" } else { "(none)" };
            cells(
                row,
                self.names(row)
                    .map(|it| if it.1.is_empty() { nameless } else { it.1 }.into())
                    .collect(),
            )
        });
        let mut names = vec![String::new(); self.names(&total).count() - 1];
        names.push("total".into());
        let headings: Vec<_> =
            self.names(&total).map(|it| it.0).chain(shown.iter().map(|it| it.0)).collect();
        output::table_of(&headings, rows.chain([cells(&total, names)]))
    }

    pub fn print_csv(self, rows: &[ReportRow], has_all: bool) -> Result<()> {
        let shown: Vec<_> = self
            .figures()
            .filter(|(at, _)| has_all || *at < FIRST_COLUMNS)
            .map(|it| it.1)
            .collect();
        let (blank, is_split) = (ReportRow::default(), self.by != Breakdown::Unspecified);
        let headings = self.names(&blank).map(|it| it.0).chain(shown.iter().map(|it| it.1));
        let rows = rows.iter().map(|row| {
            let names = self.names(row).map(|it| spreadsheet_text(it.1).into_owned());
            let figures = shown.iter().map(|it| it.2(row).text(false));
            names.chain(figures).chain(is_split.then(|| row.unattributed.to_string())).collect()
        });
        output::csv(&Vec::from_iter(headings.chain(is_split.then_some("unattributed"))), rows)
    }

    pub fn json(self, rows: &[ReportRow], total: &ReportRow) -> Value {
        let rows = rows.iter().map(|row| {
            let mut object =
                json!({ "bidder_id": row.bidder_id, "day": self.has_days.then_some(&row.day) });
            match self.part(row) {
                Some((_, name, value)) => {
                    (object[name], object["unattributed"]) = (value.into(), row.unattributed.into())
                }
                None => object["budget_micros"] = row.budget_micros.into(),
            }
            self.with_figures(object, row)
        });
        json!({ "rows": Value::from_iter(rows), "total": self.with_figures(json!({}), total) })
    }

    fn with_figures(self, mut object: Value, row: &ReportRow) -> Value {
        for (_, (_, name, figure)) in self.figures() {
            match figure(row) {
                Figure::Count(it) => object[name] = it.into(),
                Figure::Money(it) => object[format!("{name}_micros")] = it.into(),
                Figure::Ratio(it) => object[name] = it.into(),
            }
        }
        object
    }
}
