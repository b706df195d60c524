//! Creates, changes and deletes bidders. No edit touches what has been spent.

use allot_api::v1::{BidderUpdate, Billing, Pacing, PutBiddersRequest, PutBiddersResponse};
use allot_auction::{BidderId, Micros};
use allot_wire::BudgetDay;
use allot_wire::pb::Rejection;

use crate::Ledger;
use crate::account::{Account, Terms};
use crate::calendar::DEFAULT_ZONE;

impl Ledger {
    pub(crate) fn put(&mut self, put: PutBiddersRequest) -> Result<PutBiddersResponse, Rejection> {
        put.bidders.iter().try_for_each(|update| self.check_update(update))?;
        let mut response = PutBiddersResponse::default();
        for update in put.bidders {
            match self.accounts.find_live(&update.id) {
                Some(_) => response.updated += 1,
                None => response.created += 1,
            }
            self.update(update);
        }
        Ok(response)
    }

    pub(crate) fn delete(&mut self, id: &str) -> Result<(), Rejection> {
        let bidder = self.accounts.find_live(id).ok_or_else(|| Rejection::no_bidder(id))?;
        self.accounts.edit(bidder, |account| {
            account.deleted = true;
            account.revision += 1;
        });
        self.catalog.replace(bidder, Some(Vec::new()), true);
        Ok(())
    }

    /// The checks that need the ledger. The router has made the others.
    fn check_update(&self, update: &BidderUpdate) -> Result<(), Rejection> {
        let id = &update.id;
        if !self.owns(&id.as_str().into()) {
            return Err(Rejection::invalid(format!("bidder {id:?} belongs to another shard")));
        }
        let zone = update.time_zone.as_deref().unwrap_or(DEFAULT_ZONE);
        if self.calendar.today(zone).is_none() {
            return Err(Rejection::invalid(format!("the shard does not know time zone {zone:?}")));
        }
        self.check_against_account(update)
    }

    pub(crate) fn check_against_account(&self, update: &BidderUpdate) -> Result<(), Rejection> {
        let id = &update.id;
        let Some(bidder) = self.accounts.find_live(id) else {
            return Rejection::unless_creatable(update);
        };
        let terms = &self.accounts[bidder].terms;
        match (limit(update.start_time, terms.start), limit(update.end_time, terms.end)) {
            (Some(start), Some(end)) if end <= start => Err(Rejection::invalid(format!(
                "bidder {id:?}: the end time would not be after the start time"
            ))),
            _ => Ok(()),
        }
    }

    fn update(&mut self, mut update: BidderUpdate) {
        let bidder = self.accounts.find(&update.id).unwrap_or_else(|| {
            let zone = update.time_zone.as_deref().unwrap_or(DEFAULT_ZONE);
            let day = BudgetDay(self.calendar.today(zone).map_or(0, |today| today.day));
            let mut account = Account::new(BidderId::from(update.id.as_str()), zone, day);
            account.skip_serials(self.earlier_shards());
            self.accounts.insert(account)
        });
        let bids = update.bids.take().map(|list| list.bids);
        let bids = bids.filter(|bids| bids != self.catalog.bids(bidder));
        let before = self.accounts[bidder].terms.clone();
        let budget_before = self.accounts[bidder].today.budget;
        self.accounts.edit(bidder, |account| {
            if std::mem::take(&mut account.deleted) {
                account.terms = Terms::default();
            }
            account.revision += 1;
            if let Some(budget) = update.daily_budget_micros {
                account.today.budget = Micros::clamped(budget);
            }
            let terms = &mut account.terms;
            if update.remove_lifetime_budget || update.lifetime_budget_micros.is_some() {
                terms.lifetime_budget = update.lifetime_budget_micros.map(Micros::clamped);
            }
            if update.billing() != Billing::Unspecified {
                terms.billing = update.billing();
            }
            if update.pacing() != Pacing::Unspecified {
                terms.paced = update.pacing() == Pacing::Even;
            }
            terms.paused = update.paused.unwrap_or(terms.paused);
            terms.start = limit(update.start_time, terms.start);
            terms.end = limit(update.end_time, terms.end);
            if let Some(zone) = update.time_zone {
                terms.zone = zone;
            }
        });
        let Account { terms, today, .. } = &self.accounts[bidder];
        if bids.is_some() || terms.billing != before.billing {
            self.catalog.replace(bidder, bids, *terms != before || today.budget != budget_before);
        }
    }
}

/// A start or end after an update, in which 0 removes it.
fn limit(new: Option<i64>, old: Option<i64>) -> Option<i64> {
    new.or(old).filter(|time| *time != 0)
}
