//! Creates, changes and deletes bidders. No edit touches what has been spent.

use allot_api::v1::{Bid, BidderUpdate, Billing, Pacing, PutBiddersRequest, PutBiddersResponse};
use allot_protocol::pb::Rejection;
use allot_protocol::{BidderTerms, DEFAULT_ZONE, TermsUpdate};

use crate::state::learning::FIRST_BIDS_SECONDS;
use crate::{Account, AccountHandle, Ledger};

impl Ledger {
    pub(super) fn put(&mut self, put: PutBiddersRequest) -> Result<PutBiddersResponse, Rejection> {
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

    pub(super) fn delete(&mut self, id: &str) -> Result<(), Rejection> {
        self.check_owner(id)?;
        let bidder = self.accounts.find_live(id).ok_or_else(|| Rejection::no_bidder(id))?;
        self.accounts.edit(bidder, |account| {
            account.deleted = true;
            account.revision += 1;
        });
        self.relearn(bidder, &[]);
        self.bids.replace(bidder, Some(Vec::new()), true);
        Ok(())
    }

    pub(crate) fn check_owner(&self, id: &str) -> Result<(), Rejection> {
        self.owns(id).then_some(()).ok_or_else(Rejection::moved)
    }

    /// The checks that need the ledger. The router has made the others.
    fn check_update(&self, update: &BidderUpdate) -> Result<(), Rejection> {
        let zone = update.time_zone.as_deref().unwrap_or(DEFAULT_ZONE);
        if self.calendar.today(zone).is_none() {
            return Err(Rejection::invalid(format!("the shard does not know time zone {zone:?}")));
        }
        self.check_against_account(update)
    }

    pub(crate) fn check_against_account(&self, update: &BidderUpdate) -> Result<(), Rejection> {
        let id = &update.id;
        self.check_owner(id)?;
        let Some(bidder) = self.accounts.find_live(id) else {
            return Rejection::unless_creatable(update);
        };
        let terms = self.accounts[bidder].terms.updated(update.into());
        match terms.start.zip(terms.end) {
            Some((start, end)) if end <= start => Err(Rejection::invalid(format!(
                "bidder {id:?}: the end time would not be after the start time"
            ))),
            _ => Ok(()),
        }
    }

    fn update(&mut self, update: BidderUpdate) {
        let change = TermsUpdate::from(&update);
        let zone = change.zone.as_deref().unwrap_or(DEFAULT_ZONE);
        let bidder =
            self.accounts.find(&update.id).unwrap_or_else(|| self.open_account(&update.id, zone));
        let bids = update.bids.map(|list| list.bids).filter(|bids| bids != self.bids.of(bidder));
        let before = self.accounts[bidder].terms.clone();
        self.accounts.edit(bidder, |account| {
            let is_new = std::mem::take(&mut account.deleted);
            let old = if is_new { &BidderTerms::default() } else { &before };
            account.set_terms(old.updated(change));
            account.revision += 1;
            if account.terms.frequency_cap.is_some() && account.user_key.is_none() {
                account.user_key = self.signers.first().map(|signer| signer.user_key().into());
            }
            if account.terms.pacing == Pacing::Smooth && before.pacing != Pacing::Smooth {
                account.restart_pace(self.now);
            }
        });
        self.frequency.follow(bidder, &self.accounts[bidder]);
        if let Some(bids) = &bids {
            self.relearn(bidder, bids);
        }
        let terms = &self.accounts[bidder].terms;
        if bids.is_some()
            || (terms.billing, terms.max_slots > 1) != (before.billing, before.max_slots > 1)
        {
            self.bids.replace(bidder, bids, *terms != before);
        }
    }

    /// Call before a bidder's bids are replaced, or after the default click rate has changed.
    pub(super) fn relearn(&mut self, bidder: AccountHandle, bids: &[Bid]) {
        let (now, billing) = (self.token_time(), self.accounts[bidder].terms.billing);
        let learns = self.settings.learns() && billing == Billing::Click;
        let trial = (learns && now >= self.learning.since + FIRST_BIDS_SECONDS)
            .then(|| (now, self.bids.of(bidder)));
        if trial.is_some() || self.learning.of(bidder).is_some() {
            let time = self.learning_time();
            self.learning.edit(bidder).follow_bids(bids, &self.settings, trial, time);
        }
    }

    fn open_account(&mut self, id: &str, zone: &str) -> AccountHandle {
        let day = self.calendar.today(zone).map(|today| today.date).unwrap_or_default();
        let mut account = Account::new(id.into(), zone, day);
        account.skip_serials(self.earlier_shards());
        self.accounts.insert(account)
    }
}
