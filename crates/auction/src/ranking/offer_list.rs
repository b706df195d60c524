//! One shard's best offers on some keywords, as the auctions of a batch use them.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;

use foldhash::HashMap;

use super::lazy_heap::LazyHeap;
use super::{Rank, TopK};
use crate::{Offer, Rules, Score};

/// Up to this many offers, scoring them all for each auction is quicker than keeping them in order.
const SCANNED: usize = 32;

/// The offers of all lists, end to end, each with the sort key that it was listed with.
pub(crate) type ListedOffers = Vec<(Score, Offer)>;

#[derive(Debug)]
pub(crate) struct OfferList {
    /// Where its offers are, best first.
    pub offers: Range<usize>,
    /// Every offer that was left out came after this, and still does, since scores only fall.
    pub cut: Option<Rank>,
    /// Lists of different shards have no bidder in common.
    pub shard: usize,
    /// Some bidder on it may fill several slots, and so have several offers.
    pub has_multi_slot: bool,
    long: Option<Box<Long>>,
}

#[derive(Debug, Default)]
struct Long {
    heap: RefCell<LazyHeap>,
    by_contender: OnceCell<HashMap<usize, Offer>>,
}

impl OfferList {
    pub fn new(
        offers: Range<usize>,
        cut: Option<Rank>,
        shard: usize,
        has_multi_slot: bool,
    ) -> Self {
        Self {
            long: (offers.len() > SCANNED).then(Box::default),
            offers,
            cut,
            shard,
            has_multi_slot,
        }
    }

    /// A contender's offer, even if it can no longer pay it.
    #[inline]
    pub fn offer_of<'a>(&'a self, contender: usize, all: &'a ListedOffers) -> Option<&'a Offer> {
        let mut offers = all[self.offers.clone()].iter().map(|(_, offer)| offer);
        let Some(long) = &self.long else { return offers.find(|it| it.contender == contender) };
        long.by_contender
            .get_or_init(|| offers.map(|it| (it.contender, *it)).collect())
            .get(&contender)
    }

    /// Enters its best offers, of those that `counts`.
    #[inline]
    pub fn rank(
        &self,
        all: &ListedOffers,
        rules: Rules,
        top: &mut TopK<'_>,
        counts: impl Fn(&Offer) -> bool,
    ) {
        let (offers, bidders) = (&all[self.offers.clone()], top.bidders);
        if let Some(long) = &self.long {
            return long.heap.borrow_mut().rank(offers, rules, top, counts);
        }
        for (was, offer) in offers {
            if top.last().is_some_and(|last| last.score > *was) {
                return;
            }
            top.steps += 1;
            let scored = rules.at_own_bid(offer, bidders);
            if top.admits(scored.rank()) && rules.takes_part(offer, bidders) && counts(offer) {
                top.enter(scored);
            }
        }
    }
}
