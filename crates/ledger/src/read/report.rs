//! Bidders' days.

use std::ops::RangeInclusive;

use allot_api::v1::{GetReportRequest, ReportRow};
use allot_protocol::BudgetDay;

use crate::state::account::Figures;
use crate::{Account, AccountHandle, Ledger};

/// An end that is not a day is open.
pub(super) fn days_between(first: &str, last: &str) -> RangeInclusive<BudgetDay> {
    first.parse().unwrap_or(BudgetDay(i32::MIN))..=last.parse().unwrap_or(BudgetDay(i32::MAX))
}

pub(super) fn row(account: &Account, day: BudgetDay, figures: Figures) -> ReportRow {
    let Figures { placements, billed, impressions, clicks, conversions, value, refunded } = figures;
    ReportRow {
        bidder_id: account.id.to_string(),
        day: day.to_string(),
        showings: placements,
        impressions,
        clicks,
        conversions,
        billed_micros: billed.get(),
        conversion_value_micros: value.get(),
        refunded_micros: refunded.get(),
        ..ReportRow::default()
    }
}

impl Ledger {
    pub(super) fn report(
        &self,
        request: &GetReportRequest,
        only: Option<AccountHandle>,
    ) -> Vec<ReportRow> {
        let days = days_between(&request.first_day, &request.last_day);
        let rows_of = |bidder: AccountHandle| -> Vec<_> {
            let account = &self.accounts[bidder];
            let rows = account.days().filter(|totals| days.contains(&totals.day));
            rows.map(|totals| ReportRow {
                held_micros: account.held(totals).get(),
                unbilled_micros: totals.unbilled.get(),
                budget_micros: totals.budget.get(),
                ..row(account, totals.day, totals.figures)
            })
            .collect()
        };
        if let Some(bidder) = only {
            return rows_of(bidder);
        }
        let bidders = self.accounts.after(&request.page_token).map(rows_of);
        bidders.filter(|rows| !rows.is_empty()).take(request.page_size as usize).flatten().collect()
    }
}
