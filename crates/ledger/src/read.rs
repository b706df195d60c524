//! What operators look at: bidders and reports.

use allot_api::v1::{Bidder, Exclusion, GetReportRequest, Pacing, Pricing, ReportRow};
use allot_auction::Micros;
use allot_wire::BudgetDay;
use allot_wire::pb::{Read, Reading, Rejection, read};

use crate::Ledger;
use crate::account::Handle;
use crate::catalog::Amount;

impl Ledger {
    pub fn read(&self, read: &Read) -> Reading {
        let mut reading =
            Reading { settings: Some(*self.settings), time: self.now, ..Reading::default() };
        let live_after = |id| self.accounts.after(id).filter(|it| !self.accounts[*it].deleted);
        match &read.kind {
            Some(read::Kind::Summary(_)) => {
                reading.bidder_count = live_after("").count() as u64;
                (reading.restore, reading.has_accounts) = (self.restore, self.accounts.count() > 0);
            }
            Some(read::Kind::Bidder(request)) => {
                if let Some(bidder) = self.accounts.find_live(&request.id) {
                    reading.bidders.push(self.bidder(bidder));
                    reading.bids = self.catalog.bids(bidder).into();
                }
            }
            Some(read::Kind::Bidders(request)) => {
                let page = live_after(&request.page_token).take(request.page_size as usize);
                reading.bidders = page.map(|bidder| self.bidder(bidder)).collect();
            }
            Some(read::Kind::Report(GetReportRequest { bidder_id: id, .. }))
                if !id.is_empty() && self.accounts.find(id).is_none() =>
            {
                reading.rejection = Some(Rejection::no_bidder(id));
            }
            Some(read::Kind::Report(request)) => reading.rows = self.report(request),
            Some(read::Kind::Vet(put)) => {
                reading.rejection =
                    put.bidders.iter().find_map(|it| self.check_against_account(it).err());
            }
            Some(read::Kind::Profile(_)) => reading.profile = Some(self.traffic.profile()),
            // An explanation is the scorer's to add.
            Some(read::Kind::Explain(_)) | None => {}
        }
        reading
    }

    fn bidder(&self, bidder: Handle) -> Bidder {
        let (account, bids) = (&self.accounts[bidder], self.catalog.bids(bidder));
        let exclusion = account.inactive(self.now).or(account.broke());
        let exclusion = exclusion.or_else(|| self.unusable(bidder));
        let pacing = if account.terms.paced { Pacing::Even } else { Pacing::Asap };
        Bidder {
            id: account.id.to_string(),
            daily_budget_micros: account.today.budget.get(),
            lifetime_budget_micros: account.terms.lifetime_budget.map(Micros::get),
            billing: account.terms.billing.into(),
            time_zone: account.terms.zone.clone(),
            paused: account.terms.paused,
            start_time: account.terms.start.unwrap_or(0),
            end_time: account.terms.end.unwrap_or(0),
            bid_count: bids.len() as u32,
            day: account.today.day.to_string(),
            spent_today_micros: account.today.billed.get(),
            held_micros: account.held(&account.today).get(),
            spent_total_micros: account.billed_total.get(),
            exclusion: exclusion.unwrap_or_default().into(),
            day_time_zone: account.day_zone.clone(),
            pacing: pacing.into(),
        }
    }

    /// Why none of a bidder's bids can win, if none can: the reason of the one that comes closest.
    fn unusable(&self, bidder: Handle) -> Option<Exclusion> {
        use Exclusion::*;
        const NEARER: [Exclusion; 6] =
            [NoBids, ZeroBid, BidAboveBudget, BelowReserve, CannotCoverPrice, AheadOfPace];
        let (account, reserve) = (&self.accounts[bidder], self.settings.reserve(Micros::ZERO));
        let covers_own_bid = self.settings.pricing() != Pricing::NextBid;
        let (left, released) = (account.left(), account.left_at(self.now, &self.calendar));
        let mut closest = 0;
        for bid in self.catalog.bids(bidder).iter().filter(|bid| !bid.negative) {
            let amount = Amount::of(bid, account.terms.billing);
            let cover = if covers_own_bid { amount.bid } else { Micros::ZERO };
            let reason = amount
                .exclusion(account.today.budget, reserve)
                .or((cover > left).then_some(CannotCoverPrice))
                .or((cover.max(Micros::ONE) > released).then_some(AheadOfPace))?;
            closest = closest.max(NEARER.iter().position(|it| *it == reason)?);
        }
        Some(NEARER[closest])
    }

    fn report(&self, request: &GetReportRequest) -> Vec<ReportRow> {
        let day = |text: &str, open| text.parse().unwrap_or(BudgetDay(open));
        let days = day(&request.first_day, i32::MIN)..=day(&request.last_day, i32::MAX);
        let rows_of = |bidder: Handle| -> Vec<_> {
            let account = &self.accounts[bidder];
            let rows = account.rows().filter(|row| days.contains(&row.day));
            rows.map(|row| ReportRow {
                bidder_id: account.id.to_string(),
                day: row.day.to_string(),
                showings: row.showings,
                clicks: row.clicks,
                billed_micros: row.billed.get(),
                held_micros: account.held(row).get(),
                unbilled_micros: row.unbilled.get(),
                budget_micros: row.budget.get(),
            })
            .collect()
        };
        if !request.bidder_id.is_empty() {
            return self.accounts.find(&request.bidder_id).map(rows_of).unwrap_or_default();
        }
        let bidders = self.accounts.after(&request.page_token).map(rows_of);
        bidders.filter(|rows| !rows.is_empty()).take(request.page_size as usize).flatten().collect()
    }
}
