//! Every bidder's bids.

use std::collections::BTreeMap;
use std::sync::Arc;

use allot_api::v1::{Bid, BidList, Billing, Exclusion};
use allot_auction::{ClickRate, Micros};

use crate::BidsChanged;
use crate::account::{Accounts, Handle};
use crate::record::{Change, Key, Kind};

/// Keeps checkpoint values small, which sled needs.
const BIDS_PER_RECORD: usize = 64;

/// A bid's money, under its bidder's billing.
#[derive(Clone, Copy, Debug)]
pub struct Amount {
    pub bid: Micros,
    /// [`ClickRate::ALWAYS`] unless the bidder pays per click.
    pub rate: ClickRate,
}

impl Amount {
    pub fn of(bid: &Bid, billing: Billing) -> Self {
        let rate = ClickRate::from_ppm(bid.click_rate_ppm).filter(|_| billing == Billing::Click);
        Self { bid: Micros::clamped(bid.bid_micros), rate: rate.unwrap_or(ClickRate::ALWAYS) }
    }

    /// Why the bid takes no part, whatever its bidder has left.
    #[inline]
    pub fn exclusion(self, budget: Micros, reserve: Micros) -> Option<Exclusion> {
        match self.bid {
            Micros::ZERO => Some(Exclusion::ZeroBid),
            bid if bid > budget => Some(Exclusion::BidAboveBudget),
            bid if self.rate.per_showing(bid) < reserve => Some(Exclusion::BelowReserve),
            _ => None,
        }
    }
}

#[derive(Debug, Default)]
pub struct Catalog {
    /// Shared, so that an index can keep a bidder's old bids until it has filed the new ones.
    bids: Vec<Arc<Vec<Bid>>>,
    /// For each changed list, how many bids the last checkpoint has.
    unsaved: BTreeMap<Handle, usize>,
    changed: Vec<BidsChanged>,
}

impl Catalog {
    pub fn bids(&self, bidder: Handle) -> &[Bid] {
        self.bids.get(bidder.index()).map_or(&[], |bids| bids)
    }

    pub fn share(&self, bidder: Handle) -> Arc<Vec<Bid>> {
        self.bids.get(bidder.index()).cloned().unwrap_or_default()
    }

    /// Gives a bidder these bids. With `None`, the ones that it has are under a new billing.
    pub fn replace(&mut self, bidder: Handle, bids: Option<Vec<Bid>>, with_terms: bool) {
        let stored = self.bids(bidder).len();
        self.unsaved.entry(bidder).or_insert(stored);
        let own = self.edit(BidsChanged { bidder, with_terms });
        if let Some(bids) = bids {
            *own = Arc::new(bids);
        }
    }

    /// Adds a stored page of bids.
    pub fn append(&mut self, bidder: Handle, bids: Vec<Bid>) {
        Arc::make_mut(self.edit(BidsChanged { bidder, with_terms: true })).extend(bids);
    }

    fn edit(&mut self, change: BidsChanged) -> &mut Arc<Vec<Bid>> {
        self.changed.push(change);
        if self.bids.len() <= change.bidder.index() {
            self.bids.resize(change.bidder.index() + 1, Arc::default());
        }
        &mut self.bids[change.bidder.index()]
    }

    pub fn take_changed(&mut self) -> Vec<BidsChanged> {
        std::mem::take(&mut self.changed)
    }

    pub fn save(&mut self, accounts: &Accounts, changes: &mut Vec<Change>) {
        for (bidder, stored) in std::mem::take(&mut self.unsaved) {
            let bids = self.bids(bidder);
            let mut pages = bids.chunks(BIDS_PER_RECORD).map(|bids| BidList { bids: bids.into() });
            for page in 0..stored.max(bids.len()).div_ceil(BIDS_PER_RECORD) {
                let key = Key::of_bidder(Kind::Bids, &accounts[bidder].id, page as u64);
                changes.push(key.with(pages.next().as_ref()));
            }
        }
    }
}
