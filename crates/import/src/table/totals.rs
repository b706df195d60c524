//! Tells a total row from a bidder that happens to be called Total.

use foldhash::HashSet;

use super::{Column, Record, Table};

const LABELS: [&str; 13] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "summe",
    "gesamt",
    "合计",
    "合計",
    "总计",
    "totale",
    "totaal",
    "Итого",
];

pub(super) fn remove(tables: &mut [Table]) {
    let bids = tables.iter().flat_map(Table::records).filter(has_keyword);
    let bidders = bids.map(|record| record.cell(Column::Bidder));
    let real: HashSet<_> = bidders.filter(|name| is_total_label(name)).map(str::to_owned).collect();
    for table in tables {
        let totals = table.records().filter(|record| is_total(record, &real));
        let lines: HashSet<_> = totals.map(|record| record.row.line).collect();
        table.rows.retain(|row| !lines.contains(&row.line));
    }
}

/// `real` has the bidders that have bids, and a total's name.
fn is_total(record: &Record, real: &HashSet<String>) -> bool {
    let entity = record.cell(Column::Entity);
    match record.cell(Column::Bidder) {
        _ if !entity.is_empty() => is_total_label(entity),
        "" => record.row.cells().any(is_total_label),
        name if has_keyword(record) || real.contains(name) || has_words(record) => false,
        // A spreadsheet's subtotals read "Acme Total".
        name => {
            is_total_label(name)
                || (name.ends_with(" Total") && !record.cell(Column::Bid).is_empty())
        }
    }
}

fn has_keyword(record: &Record) -> bool {
    !record.cell(Column::Keyword).is_empty()
        || record.cell(Column::Match).eq_ignore_ascii_case("candidate")
}

/// Whether it has values that nobody adds up.
fn has_words(record: &Record) -> bool {
    use Column::{Billing, BudgetType, CampaignStatus, Group, Status, TimeZone};
    let columns = [Billing, BudgetType, CampaignStatus, Group, Status, TimeZone];
    columns.into_iter().any(|column| !record.cell(column).is_empty())
}

/// `Total`, or Google's `Total: Account` and `Total - all enabled keywords`.
pub(crate) fn is_total_label(cell: &str) -> bool {
    LABELS.iter().any(|label| {
        cell.split_at_checked(label.len()).is_some_and(|(word, rest)| {
            word.eq_ignore_ascii_case(label)
                && (rest.is_empty()
                    || rest.trim_start().starts_with([':', '：'])
                    || rest.starts_with(" - "))
        })
    })
}
