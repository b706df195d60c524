//! A bidder's best ads or keywords.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use allot_api::v1::ReportRow;
use allot_text::count;
use maud::{Markup, html};

use crate::parts::{empty, name, rounded, table};

const MOST_ROWS: usize = 8;

/// In the order that makes one better than another.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Sums {
    value: i64,
    clicks: u64,
    billed: i64,
    placements: u64,
}

pub fn table_of(heading: &str, rows: &[ReportRow], key: fn(&ReportRow) -> &String) -> Markup {
    let mut sums = BTreeMap::<_, Sums>::new();
    for row in rows.iter().filter(|it| !it.unattributed) {
        let sum = sums.entry(key(row)).or_default();
        (sum.placements, sum.clicks) = (sum.placements + row.showings, sum.clicks + row.clicks);
        sum.billed = sum.billed.saturating_add(row.billed_micros);
        sum.value = sum.value.saturating_add(row.conversion_value_micros);
    }
    if sums.is_empty() {
        return empty(if rows.is_empty() {
            "It has won nothing in these days."
        } else {
            "Breakdowns were off in these days."
        });
    }
    let mut best = Vec::from_iter(sums);
    best.sort_by_key(|it| Reverse(it.1));
    let rows = html! {
        @for (key, it) in best.into_iter().take(MOST_ROWS) {
            tr {
                td { (name(key)) }
                td.number { (count(it.placements)) }
                td.number { (count(it.clicks)) }
                td.number { (rounded(it.billed)) }
                td.number { (rounded(it.value)) }
            }
        }
    };
    table(
        &format!("Best by {heading}"),
        &[heading, ">Placements", ">Clicks", ">Billed", ">Orders' value"],
        rows,
    )
}
