//! Every bidder's bids. They stay the messages that they came as, since there may be millions, and
//! they are stored and returned unchanged.

use std::collections::BTreeMap;
use std::sync::Arc;

use allot_api::v1::{Bid, Billing, Exclusion};
use allot_auction::{ClickRate, Micros, Reserves};

use super::AccountHandle;

#[derive(Clone, Copy, Debug)]
pub struct BidsChanged {
    pub bidder: AccountHandle,
    /// Its terms changed too, so its old bids must not be used with them.
    pub with_terms: bool,
}

/// A bid's money, under its bidder's billing.
#[derive(Clone, Copy, Debug)]
pub struct BidAmount {
    pub bid: Micros,
    /// [`ClickRate::ALWAYS`] unless the bidder pays per click.
    pub rate: ClickRate,
}

impl BidAmount {
    pub fn of(bid: &Bid, billing: Billing) -> Self {
        let rate = ClickRate::from_ppm(bid.click_rate_ppm).filter(|_| billing == Billing::Click);
        Self { bid: Micros::clamped(bid.bid_micros), rate: rate.unwrap_or(ClickRate::ALWAYS) }
    }

    /// Why the bid takes no part, whatever its bidder has left.
    #[inline]
    pub fn exclusion(
        self,
        budget: Micros,
        reserves: Reserves,
        billing: Billing,
    ) -> Option<Exclusion> {
        match self.bid {
            Micros::ZERO => Some(Exclusion::ZeroBid),
            bid if bid > budget => Some(Exclusion::BidAboveBudget),
            bid if self.rate.per_placement(bid) < reserves.per_placement => {
                Some(Exclusion::BelowReserve)
            }
            bid if bid < reserves.per_click && billing == Billing::Click => {
                Some(Exclusion::BelowReserve)
            }
            _ => None,
        }
    }
}

#[derive(Debug, Default)]
pub struct BidLists {
    /// Shared, so that an index can keep a bidder's old bids until it has indexed the new ones.
    bids: Vec<Arc<Vec<Bid>>>,
    /// For each changed list, how many bids the last checkpoint has.
    unsaved: BTreeMap<AccountHandle, usize>,
    changed: Vec<BidsChanged>,
}

impl BidLists {
    pub fn of(&self, bidder: AccountHandle) -> &[Bid] {
        self.bids.get(bidder.index()).map_or(&[], |bids| bids)
    }

    pub fn share(&self, bidder: AccountHandle) -> Arc<Vec<Bid>> {
        self.bids.get(bidder.index()).cloned().unwrap_or_default()
    }

    /// Gives a bidder these bids. With `None`, the ones that it has are under new terms.
    pub fn replace(&mut self, bidder: AccountHandle, bids: Option<Vec<Bid>>, with_terms: bool) {
        self.mark_unsaved(bidder);
        let own = self.edit(BidsChanged { bidder, with_terms });
        if let Some(bids) = bids {
            *own = Arc::new(bids);
        }
    }

    pub fn mark_unsaved(&mut self, bidder: AccountHandle) {
        let stored = self.of(bidder).len();
        self.unsaved.entry(bidder).or_insert(stored);
    }

    /// Its records are the caller's to delete.
    pub fn remove(&mut self, bidder: AccountHandle) {
        *self.edit(BidsChanged { bidder, with_terms: true }) = Arc::default();
    }

    /// Adds a stored page of bids.
    pub fn append(&mut self, bidder: AccountHandle, bids: Vec<Bid>) {
        Arc::make_mut(self.edit(BidsChanged { bidder, with_terms: true })).extend(bids);
    }

    fn edit(&mut self, change: BidsChanged) -> &mut Arc<Vec<Bid>> {
        self.changed.push(change);
        if self.bids.len() <= change.bidder.index() {
            self.bids.resize(change.bidder.index() + 1, Arc::default());
        }
        &mut self.bids[change.bidder.index()]
    }

    /// Has every bidder's bids indexed again. The old ones count meanwhile.
    pub fn mark_all_changed(&mut self) {
        let with_bids = (0..self.bids.len()).filter(|at| !self.bids[*at].is_empty());
        let bidders = with_bids.map(AccountHandle::at);
        self.changed.extend(bidders.map(|bidder| BidsChanged { bidder, with_terms: false }));
    }

    pub fn take_changed(&mut self) -> Vec<BidsChanged> {
        std::mem::take(&mut self.changed)
    }

    /// The bidders whose bids have changed, each with how many the last checkpoint has.
    pub fn take_unsaved(&mut self) -> BTreeMap<AccountHandle, usize> {
        std::mem::take(&mut self.unsaved)
    }
}
