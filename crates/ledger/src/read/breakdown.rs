//! Bidders' days by ad, keyword, hour or wallet.

use std::collections::BTreeMap;

use allot_api::v1::{Bid, Breakdown, GetReportRequest, ReportRow};
use allot_protocol::limits::BREAKDOWN_ROWS_PER_PAGE;
use allot_protocol::{BreakdownPage, bid_key};
use foldhash::HashMap;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::report::{days_between, row};
use crate::state::account::{DayTotals, Figures};
use crate::state::breakdown::{Dimension, Row};
use crate::{Account, AccountHandle, Ledger};

/// Looking this many bids up is as much work as one row.
const BIDS_PER_ROW: usize = 8;

impl Ledger {
    /// One page, and whether there may be more.
    pub(super) fn breakdown(
        &self,
        request: &GetReportRequest,
        only: Option<AccountHandle>,
    ) -> (Vec<ReportRow>, bool) {
        let (by, days) = (request.by(), days_between(&request.first_day, &request.last_day));
        let after = request.page_token.parse::<BreakdownPage>().ok();
        let last_id = after.as_ref().map_or("", |it| &it.bidder_id);
        let unfinished = self.accounts.find(last_id).filter(|_| only.is_none());
        let later = self.accounts.after(last_id).take_while(|_| only.is_none());
        let (mut rows, mut work) = (Vec::new(), 0);
        for bidder in only.into_iter().chain(unfinished).chain(later) {
            let (account, mut names) = (&self.accounts[bidder], None);
            let done =
                after.as_ref().filter(|it| it.bidder_id == account.id.as_str()).map(|it| it.day);
            for totals in account.days().filter(|it| days.contains(&it.day) && Some(it.day) > done)
            {
                if work >= BREAKDOWN_ROWS_PER_PAGE && !rows.is_empty() {
                    return (rows, true);
                }
                let names = names.get_or_insert_with(|| Names::new(self, bidder, by));
                work += names.break_down(totals, &mut rows);
            }
            work += names.map_or(0, |it| it.bids.len() / BIDS_PER_ROW);
        }
        (rows, false)
    }
}

/// What the keys of one bidder's rows stand for.
struct Names<'a> {
    account: &'a Account,
    by: Breakdown,
    bids: HashMap<u64, &'a Bid>,
}

impl<'a> Names<'a> {
    fn new(ledger: &'a Ledger, bidder: AccountHandle, by: Breakdown) -> Self {
        let bids = ledger
            .bids
            .of(bidder)
            .iter()
            .take_while(|_| matches!(by, Breakdown::Ad | Breakdown::Keyword));
        let bids = bids.map(|bid| (bid_key(&bid.keyword, &bid.ad_id), bid)).collect();
        Self { account: &ledger.accounts[bidder], by, bids }
    }

    /// Adds one day's rows, and counts those that it has read.
    fn break_down(&self, totals: &DayTotals, rows: &mut Vec<ReportRow>) -> usize {
        let dimension = match self.by {
            Breakdown::Hour => Dimension::Hour,
            Breakdown::Wallet => Dimension::Wallet,
            _ => Dimension::Bid,
        };
        let day = self.account.breakdowns.of(totals.day);
        let stored = day.map_or(&[][..], |it| it.rows[dimension as usize].all());
        let (mut groups, mut rest) = (BTreeMap::<_, Figures>::new(), totals.figures);
        for (group, figures) in stored.iter().filter_map(|it| Some((self.group(it)?, it.figures())))
        {
            groups.entry(group).or_default().add(figures);
            rest = rest.minus(figures);
        }
        rows.extend(groups.into_iter().map(|((start, name), figures)| {
            let mut row = row(self.account, totals.day, figures);
            match self.by {
                Breakdown::Hour => row.hour = hour(start, &self.account.day_zone),
                Breakdown::Wallet => row.wallet_id = name.into(),
                Breakdown::Keyword => row.keyword = name.into(),
                _ => row.ad_id = name.into(),
            }
            row
        }));
        let unattributed =
            || ReportRow { unattributed: true, ..row(self.account, totals.day, rest) };
        rows.extend((!rest.is_zero()).then(unattributed));
        1 + stored.len()
    }

    /// The hour or the name that a row counts for, if that is still known.
    fn group(&self, &Row { key, .. }: &Row) -> Option<(i64, &'a str)> {
        let Self { account, by, bids } = self;
        let former = |dimension| account.breakdowns.former_name((dimension, key));
        let name = match (by, bids.get(&key)) {
            (Breakdown::Hour, _) => return Some((key as i64, "")),
            (Breakdown::Wallet, _) if key == 0 => "",
            (Breakdown::Wallet, _) if account.wallet_key().is_some_and(|it| it.get() == key) => {
                account.terms.wallet.as_ref()?
            }
            (Breakdown::Wallet, _) => &former(Dimension::Wallet)?.name,
            (Breakdown::Keyword, Some(bid)) => &bid.keyword,
            (Breakdown::Keyword, None) => &former(Dimension::Bid)?.name,
            (_, Some(bid)) => &bid.ad_id,
            (_, None) => &former(Dimension::Bid)?.ad_id,
        };
        Some((0, name))
    }
}

fn hour(start: i64, zone: &str) -> String {
    let time = Timestamp::from_second(start).unwrap_or_default();
    let zone = TimeZone::get(zone).unwrap_or(TimeZone::UTC);
    time.to_zoned_datetime(zone).strftime("%Y-%m-%dT%H:%M%:z").to_string()
}
