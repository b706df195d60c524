//! Every bidder's bids. They stay the messages that they came as, since there may be millions, and
//! they are stored and returned unchanged.

mod editor;
mod list;

use std::collections::{BTreeMap, BTreeSet};

use allot_api::v1::{Bid, Billing, Exclusion};
use allot_auction::{ClickRate, Micros, Reserves};
use foldhash::HashMap;

pub use self::editor::Editor;
use self::editor::Lookup;
pub use self::list::Bids;
use self::list::PAGE_BIDS;
use super::AccountHandle;

#[derive(Clone, Debug)]
pub struct BidsChanged {
    pub bidder: AccountHandle,
    /// Its terms changed too, so its old bids must not be used with them.
    pub with_terms: bool,
    /// If only some have changed.
    pub edit: Option<Box<BidsEdit>>,
}

#[derive(Clone, Debug)]
pub struct BidsEdit {
    /// Just after the edit.
    pub bids: Bids,
    /// Those that have another bid than before, or none any more.
    pub places: BTreeSet<u32>,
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
    bids: Vec<Bids>,
    none: Bids,
    lookups: HashMap<AccountHandle, Lookup>,
    /// The numbers of the pages that have changed or gone.
    unsaved: BTreeMap<AccountHandle, BTreeSet<usize>>,
    changed: Vec<BidsChanged>,
}

impl BidLists {
    pub fn of(&self, bidder: AccountHandle) -> &Bids {
        self.bids.get(bidder.index()).unwrap_or(&self.none)
    }

    /// Gives a bidder these bids. With `None`, the ones that it has are under new terms.
    pub fn replace(&mut self, bidder: AccountHandle, bids: Option<Bids>, with_terms: bool) {
        self.mark_unsaved(bidder);
        let own = self.change_all(bidder, with_terms);
        if let Some(bids) = bids {
            *own = bids;
            self.mark_unsaved(bidder);
        }
    }

    /// Changes single bids.
    pub fn edit<T>(&mut self, bidder: AccountHandle, edit: impl FnOnce(&mut Editor<'_>) -> T) -> T {
        self.make_room_for(bidder);
        let bids = &mut self.bids[bidder.index()];
        let lookup = self.lookups.entry(bidder).or_insert_with(|| Lookup::of(bids));
        let mut editor = Editor { bids, lookup, edits: Default::default() };
        let (result, places) = (edit(&mut editor), editor.edits.places);
        if !places.is_empty() {
            let pages = places.iter().map(|place| *place as usize / PAGE_BIDS);
            self.unsaved.entry(bidder).or_default().extend(pages);
            let edit = Some(Box::new(BidsEdit { bids: bids.clone(), places }));
            self.changed.push(BidsChanged { bidder, with_terms: false, edit });
        }
        result
    }

    pub fn mark_unsaved(&mut self, bidder: AccountHandle) {
        let pages = 0..self.of(bidder).len().div_ceil(PAGE_BIDS);
        self.unsaved.entry(bidder).or_default().extend(pages);
    }

    /// Its records are the caller's to delete.
    pub fn remove(&mut self, bidder: AccountHandle) {
        *self.change_all(bidder, true) = self.none.clone();
    }

    /// Adds a stored page of bids.
    pub fn append(&mut self, bidder: AccountHandle, bids: Vec<Bid>) {
        self.change_all(bidder, true).append(bids);
    }

    fn change_all(&mut self, bidder: AccountHandle, with_terms: bool) -> &mut Bids {
        self.changed.push(BidsChanged { bidder, with_terms, edit: None });
        self.lookups.remove(&bidder);
        self.make_room_for(bidder);
        &mut self.bids[bidder.index()]
    }

    fn make_room_for(&mut self, bidder: AccountHandle) {
        if self.bids.len() <= bidder.index() {
            self.bids.resize(bidder.index() + 1, self.none.clone());
        }
    }

    /// Has every bidder's bids indexed again. The old ones count meanwhile.
    pub fn mark_all_changed(&mut self) {
        let with_bids = (0..self.bids.len()).filter(|at| !self.bids[*at].is_empty());
        let change = |bidder| BidsChanged { bidder, with_terms: false, edit: None };
        self.changed.extend(with_bids.map(AccountHandle::at).map(change));
    }

    pub fn take_changed(&mut self) -> Vec<BidsChanged> {
        std::mem::take(&mut self.changed)
    }

    /// The bidders whose bids have changed, each with the pages that have changed or gone.
    pub fn take_unsaved(&mut self) -> BTreeMap<AccountHandle, BTreeSet<usize>> {
        std::mem::take(&mut self.unsaved)
    }
}
