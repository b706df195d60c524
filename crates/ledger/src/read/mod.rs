//! What operators look at: bidders, wallets and reports.

mod breakdown;
mod report;
mod wallets;

use allot_api::v1::{
    Bid, Bidder, Breakdown, DiagnoseBidderRequest, Exclusion, GetBidderRequest, GetReportRequest,
    ListRefundsRequest, Pricing,
};
use allot_auction::{Micros, Reserves};
use allot_protocol::limits::ITEMS_PER_PAGE;
use allot_protocol::pb::{LocatedBidder, Read, ReadResult, Rejection, read};

use crate::{Account, AccountHandle, BidAmount, Ledger};

impl Ledger {
    pub fn read(&self, read: &Read) -> ReadResult {
        let mut result = ReadResult {
            settings: Some(*self.settings),
            time: self.now,
            ownership: self.ownership(read.epoch),
            version: self.version(),

            ..ReadResult::default()
        };
        result.rejection = read.kind.as_ref().and_then(|kind| self.answer(kind, &mut result).err());
        result
    }

    fn answer(&self, kind: &read::Kind, result: &mut ReadResult) -> Result<(), Rejection> {
        let live_after = |id| self.accounts.after(id).filter(|it| !self.accounts[*it].deleted);
        match kind {
            read::Kind::Summary(_) => {
                let is_arriving = |it: &AccountHandle| {
                    self.arriving().is_some() && self.is_moving(self.accounts[*it].id.as_str())
                };
                result.bidder_count = live_after("").filter(|it| !is_arriving(it)).count() as u64;
                (result.restore, result.has_accounts) = (self.restore, self.has_accounts());
            }
            read::Kind::Bidder(GetBidderRequest { id }) => {
                self.check_owner(id)?;
                if let Some(bidder) = self.accounts.find_live(id) {
                    result.bidders.push(self.bidder(bidder));
                    result.bids = self.bids.of(bidder).iter().cloned().collect();
                    if let Some(rate) = self.learned_rates(bidder) {
                        let ppm = |bid: &Bid| if bid.negative { 0 } else { rate(bid).millionths() };
                        result.learned_click_rates_ppm = result.bids.iter().map(ppm).collect();
                    }
                }
            }
            read::Kind::Diagnose(DiagnoseBidderRequest { id }) => {
                self.check_owner(id)?;
                let bidder = self.accounts.find_live(id).ok_or_else(|| Rejection::no_bidder(id))?;
                result.bidders.push(self.bidder(bidder));
            }
            read::Kind::Bidders(request) => {
                let page = live_after(&request.page_token).take(request.page_size as usize);
                result.bidders = page.map(|bidder| self.bidder(bidder)).collect();
            }
            read::Kind::Report(request @ GetReportRequest { bidder_id: id, .. }) => {
                let only = (!id.is_empty()).then(|| self.own_account(id)).transpose()?;
                match request.by() {
                    Breakdown::Unspecified => result.rows = self.report(request, only),
                    _ => (result.rows, result.has_more_rows) = self.breakdown(request, only),
                }
            }
            read::Kind::Refunds(ListRefundsRequest { bidder_id, page_token }) => {
                result.refunds = Some(self.refunds(self.own_account(bidder_id)?, page_token)?);
            }
            read::Kind::Validate(put) => {
                put.bidders.iter().try_for_each(|it| self.check_against_account(it))?
            }
            read::Kind::Locate(asked) => {
                let own = asked.ids.iter().filter(|id| self.owns(id));
                result.located = own.map(|id| self.located(id)).collect();
                result.reservations =
                    asked.ids.iter().filter_map(|id| self.reservation(id)).collect();
            }
            read::Kind::WalletBidders(_) => {
                let own = self.accounts.iter().filter(|it| it.wallet.is_some());
                let located = |account: &Account| LocatedBidder {
                    id: account.id.to_string(),
                    wallet: account.terms.wallet.clone().unwrap_or_default(),
                    ..LocatedBidder::default()
                };
                result.located = own.map(located).collect();
            }
            read::Kind::CheckWallets(asked) => {
                asked.ids.iter().try_for_each(|id| self.own_wallet(id).map(drop))?
            }
            read::Kind::Wallet(request) => {
                let wallet = self.own_wallet(&request.id)?;
                result.wallets.push(self.wallet(wallet));
                result.wallet_bidder_ids = self.first_bidders(wallet, ITEMS_PER_PAGE);
            }
            read::Kind::Wallets(request) => {
                let page = self
                    .accounts
                    .wallets
                    .after(&request.page_token)
                    .take(request.page_size as usize);
                result.wallets = page.map(|wallet| self.wallet(wallet)).collect();
            }
            read::Kind::Statement(request) => result.statement = Some(self.statement(request)?),
            read::Kind::History(_) => result.history = self.history.quarters().into(),
            read::Kind::PartitionBytes(asked) => {
                result.partition_bytes = self.partition_bytes(&asked.partitions)
            }
            read::Kind::Profile(_) => result.profile = Some(self.traffic.profile(self.now)),
            // An explanation is the scorer's to add.
            read::Kind::Explain(_) | read::Kind::ExplainFor(_) | read::Kind::Layout(_) => {}
        }
        Ok(())
    }

    /// Of a bidder that exists, or has existed.
    pub(crate) fn own_account(&self, id: &str) -> Result<AccountHandle, Rejection> {
        self.check_owner(id)?;
        let found = self.accounts.find(id).filter(|it| self.accounts[*it].revision > 0);
        found.ok_or_else(|| Rejection::no_bidder(id))
    }

    fn located(&self, id: &str) -> LocatedBidder {
        let found = self.accounts.find(id).map(|bidder| LocatedBidder {
            id: String::new(),
            wallet: self.accounts[bidder].terms.wallet.clone().unwrap_or_default(),
            revision: self.accounts[bidder].live_revision(),
            bid_count: self.bids.of(bidder).len() as u32,
            bytes: self.bytes_of(bidder) as u64,
        });
        LocatedBidder { id: id.into(), ..found.unwrap_or_default() }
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
            spent_today_micros: account.today.figures.billed.get(),
            held_micros: account.held(&account.today).get(),
            spent_total_micros: account.billed_total.get(),
            exclusion: exclusion.unwrap_or_default().into(),
            revision: account.revision,
            refunded_total_micros: account.refunded_total.get(),
            day_time_zone: account.day_zone.clone(),
            ..(&account.terms).into()
        }
    }

    /// Why none of a bidder's bids can win, if none can: the reason of the one that comes closest.
    fn unusable(&self, bidder: AccountHandle) -> Option<Exclusion> {
        use Exclusion::*;
        const NEARER: [Exclusion; 7] = [
            NoBids,
            ZeroBid,
            BidAboveBudget,
            BelowReserve,
            WalletEmpty,
            CannotCoverPrice,
            AheadOfPace,
        ];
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
                .or(self
                    .wallet_left(bidder)
                    .filter(|it| *it < cover.max(Micros::ONE))
                    .map(|_| WalletEmpty))
                .or((cover > left).then_some(CannotCoverPrice))
                .or((!paced.covers(cover)).then_some(AheadOfPace))?;
            closest = closest.max(NEARER.iter().position(|it| *it == reason)?);
        }
        Some(NEARER[closest])
    }
}
