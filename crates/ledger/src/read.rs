//! What operators look at: bidders and reports.

use allot_api::v1::{
    Bid, Bidder, Exclusion, GetBidderRequest, GetReportRequest, Pricing, ReportRow,
};
use allot_auction::{Micros, Reserves};
use allot_protocol::BudgetDay;
use allot_protocol::pb::{Read, ReadResult, Rejection, read};

use crate::{AccountHandle, BidAmount, Ledger};

impl Ledger {
    pub fn read(&self, read: &Read) -> ReadResult {
        let mut result = ReadResult {
            settings: Some(*self.settings),
            time: self.now,
            ownership: self.ownership(read.epoch),
            ..ReadResult::default()
        };
        let live_after = |id| self.accounts.after(id).filter(|it| !self.accounts[*it].deleted);
        match &read.kind {
            Some(
                read::Kind::Bidder(GetBidderRequest { id })
                | read::Kind::Report(GetReportRequest { bidder_id: id, .. }),
            ) if !id.is_empty() && !self.owns(id) => result.rejection = Some(Rejection::moved()),
            Some(read::Kind::Summary(_)) => {
                result.bidder_count = live_after("")
                    .filter(|it| {
                        !self
                            .arriving()
                            .is_some_and(|_| self.is_moving(self.accounts[*it].id.as_str()))
                    })
                    .count() as u64;
                (result.restore, result.has_accounts) = (self.restore, self.accounts.count() > 0);
            }
            Some(read::Kind::Bidder(request)) => {
                if let Some(bidder) = self.accounts.find_live(&request.id) {
                    result.bidders.push(self.bidder(bidder));
                    result.bids = self.bids.of(bidder).into();
                    if let Some(rate) = self.learned_rates(bidder) {
                        let ppm = |bid: &Bid| if bid.negative { 0 } else { rate(bid).millionths() };
                        result.learned_click_rates_ppm = result.bids.iter().map(ppm).collect();
                    }
                }
            }
            Some(read::Kind::Bidders(request)) => {
                let page = live_after(&request.page_token).take(request.page_size as usize);
                result.bidders = page.map(|bidder| self.bidder(bidder)).collect();
            }
            Some(read::Kind::Report(GetReportRequest { bidder_id: id, .. }))
                if !id.is_empty() && self.accounts.find(id).is_none() =>
            {
                result.rejection = Some(Rejection::no_bidder(id));
            }
            Some(read::Kind::Report(request)) => result.rows = self.report(request),
            Some(read::Kind::Validate(put)) => {
                result.rejection =
                    put.bidders.iter().find_map(|it| self.check_against_account(it).err());
            }
            Some(read::Kind::Profile(_)) => result.profile = Some(self.traffic.profile(self.now)),
            // An explanation is the scorer's to add.
            Some(read::Kind::Explain(_) | read::Kind::Layout(_)) | None => {}
        }
        result
    }

    fn bidder(&self, bidder: AccountHandle) -> Bidder {
        let (account, bids) = (&self.accounts[bidder], self.bids.of(bidder));
        let exclusion = self.inactive_reason(bidder).or(account.no_money_reason());
        let exclusion = exclusion.or_else(|| self.unusable(bidder));
        Bidder {
            id: account.id.to_string(),
            bid_count: bids.len() as u32,
            negative_count: bids.iter().filter(|bid| bid.negative).count() as u32,
            day: account.today.day.to_string(),
            spent_today_micros: account.today.billed.get(),
            held_micros: account.held(&account.today).get(),
            spent_total_micros: account.billed_total.get(),
            exclusion: exclusion.unwrap_or_default().into(),
            day_time_zone: account.day_zone.clone(),
            ..(&account.terms).into()
        }
    }

    /// Why none of a bidder's bids can win, if none can: the reason of the one that comes closest.
    fn unusable(&self, bidder: AccountHandle) -> Option<Exclusion> {
        use Exclusion::*;
        const NEARER: [Exclusion; 6] =
            [NoBids, ZeroBid, BidAboveBudget, BelowReserve, CannotCoverPrice, AheadOfPace];
        let (account, learned) = (&self.accounts[bidder], self.learned_rates(bidder));
        let reserves = Reserves {
            per_placement: self.settings.reserve(Micros::ZERO),
            per_click: self.settings.click_reserve(Micros::ZERO),
        };
        let covers_own_bid = self.settings.pricing() != Pricing::NextBid;
        let (left, paced) = (account.left(), self.funds(bidder));
        let mut closest = 0;
        for bid in self.bids.of(bidder).iter().filter(|bid| !bid.negative) {
            let mut amount = BidAmount::of(bid, account.terms.billing);
            amount.rate = learned.as_ref().map_or(amount.rate, |rate| rate(bid));
            let cover = if covers_own_bid { amount.bid } else { Micros::ZERO };
            let reason = amount
                .exclusion(account.today.budget, reserves, account.terms.billing)
                .or((cover > left).then_some(CannotCoverPrice))
                .or((!paced.covers(cover)).then_some(AheadOfPace))?;
            closest = closest.max(NEARER.iter().position(|it| *it == reason)?);
        }
        Some(NEARER[closest])
    }

    fn report(&self, request: &GetReportRequest) -> Vec<ReportRow> {
        let day = |text: &str, open| text.parse().unwrap_or(BudgetDay(open));
        let days = day(&request.first_day, i32::MIN)..=day(&request.last_day, i32::MAX);
        let rows_of = |bidder: AccountHandle| -> Vec<_> {
            let account = &self.accounts[bidder];
            let rows = account.days().filter(|totals| days.contains(&totals.day));
            rows.map(|totals| ReportRow {
                bidder_id: account.id.to_string(),
                day: totals.day.to_string(),
                showings: totals.placements,
                clicks: totals.clicks,
                billed_micros: totals.billed.get(),
                held_micros: account.held(totals).get(),
                unbilled_micros: totals.unbilled.get(),
                budget_micros: totals.budget.get(),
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
