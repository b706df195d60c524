//! Tells a total row from a bidder that happens to be called Total.

use foldhash::HashSet;

use super::{Column, Record, Table};

const LABELS: [&str; 9] =
    ["total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "合计", "合計"];

/// The lines of the total rows, in order.
pub(super) fn find(table: &Table) -> Vec<u64> {
    let has_bid = |record: &Record| !record.cell(Column::Keyword).is_empty();
    let bidders = table.records().filter(has_bid).map(|record| record.cell(Column::Bidder));
    let real: HashSet<_> = bidders.filter(|name| is_label(name)).collect();
    let is_total = |record: &Record| match record.cell(Column::Bidder) {
        _ if !record.cell(Column::Entity).is_empty() && !is_label(record.cell(Column::Entity)) => {
            false
        }
        "" => record.row.cells().any(is_label),
        name if has_bid(record) || real.contains(name) || has_words(record) => false,
        // A spreadsheet's subtotals read "Acme Total".
        name => {
            is_label(name) || (name.ends_with(" Total") && !record.cell(Column::Bid).is_empty())
        }
    };
    table.records().filter(is_total).map(|record| record.row.line).collect()
}

/// Whether it has values that nobody adds up.
fn has_words(record: &Record) -> bool {
    use Column::{Billing, BudgetType, CampaignStatus, Group, Status, TimeZone};
    let columns = [Billing, BudgetType, CampaignStatus, Group, Status, TimeZone];
    columns.into_iter().any(|column| !record.cell(column).is_empty())
}

/// `Total`, or Google's `Total: Account` and `Total - all enabled keywords`.
fn is_label(cell: &str) -> bool {
    let word = cell.split([':', '-']).next().unwrap_or_default().trim();
    LABELS.iter().any(|label| label.eq_ignore_ascii_case(word))
}
