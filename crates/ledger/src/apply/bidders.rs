//! Creates, changes and deletes bidders. No edit touches what has been spent.

use allot_api::v1::{BidderUpdate, Pacing, PutBiddersRequest, PutBiddersResponse};
use allot_protocol::pb::Rejection;
use allot_protocol::{BidderTerms, DEFAULT_ZONE, TermsUpdate};

use crate::{Account, AccountHandle, Bids, Ledger};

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
        self.replace_bids(bidder, Bids::default(), true);
        Ok(())
    }

    pub(crate) fn check_owner(&self, id: &str) -> Result<(), Rejection> {
        self.owns(id).then_some(()).ok_or_else(Rejection::moved)
    }

    pub(super) fn check_revision(&self, id: &str, wanted: Option<u64>) -> Result<(), Rejection> {
        let found = self.accounts.find(id).map_or(0, |it| self.accounts[it].live_revision());
        match wanted.filter(|wanted| *wanted != found) {
            None => Ok(()),
            Some(wanted) => Err(Rejection::not_now(format!(
                "bidder {id:?} has revision {found}, not {wanted}, so it has been changed since; read it again"
            ))),
        }
    }

    /// The checks that need the ledger. The router has made the others.
    fn check_update(&self, update: &BidderUpdate) -> Result<(), Rejection> {
        let zone = update.time_zone.as_deref().unwrap_or(DEFAULT_ZONE);
        if self.calendar.today(zone).is_none() {
            return Err(Rejection::invalid(format!("the shard does not know time zone {zone:?}")));
        }
        self.check_against_account(update)?;
        // A deleted bidder stays in its wallet for its late clicks, but one that returns has none.
        let returns = self.accounts.find_live(&update.id).is_none();
        let wallet = update.wallet.as_deref().or(returns.then_some(""));
        wallet.map_or(Ok(()), |wallet| self.check_can_join(&update.id, wallet))
    }

    pub(crate) fn check_against_account(&self, update: &BidderUpdate) -> Result<(), Rejection> {
        let id = &update.id;
        self.check_owner(id)?;
        self.check_revision(id, update.revision)?;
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
        let mut change = TermsUpdate::from(&update);
        let zone = change.zone.as_deref().unwrap_or(DEFAULT_ZONE);
        let bidder =
            self.accounts.find(&update.id).unwrap_or_else(|| self.open_account(&update.id, zone));
        if self.accounts[bidder].revision == 0 {
            // A move may have opened its account before its zone was known.
            let day = self.calendar.today(zone).map(|today| today.date).unwrap_or_default();
            self.accounts.edit(bidder, |it| (it.day_zone, it.today.day) = (zone.into(), day));
        }
        if let Some(wallet) = change.wallet.take().or(self.accounts[bidder].deleted.then_some(None))
        {
            self.change_wallet(bidder, wallet);
        }
        let bids = update.bids.map(|list| list.bids);
        let bids = bids.filter(|bids| !bids.iter().eq(self.bids.of(bidder).iter()));
        let before = self.accounts[bidder].terms.clone();
        self.accounts.edit(bidder, |account| {
            let fresh = BidderTerms { wallet: before.wallet.clone(), ..BidderTerms::default() };
            let old = if std::mem::take(&mut account.deleted) { &fresh } else { &before };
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
        let terms = &self.accounts[bidder].terms;
        let with_terms = *terms != before;
        if let Some(bids) = bids {
            self.replace_bids(bidder, bids.into(), with_terms);
        } else if (terms.billing, terms.max_slots > 1) != (before.billing, before.max_slots > 1) {
            self.bids.replace(bidder, None, with_terms);
        }
    }

    pub(super) fn open_account(&mut self, id: &str, zone: &str) -> AccountHandle {
        let day = self.calendar.today(zone).map(|today| today.date).unwrap_or_default();
        let mut account = Account::new(id.into(), zone, day);
        account.begin_serials(self.serial_generation());
        account.skip_serials(self.earlier_shards());
        self.accounts.insert(account)
    }
}
