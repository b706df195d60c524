//! Walks the bids on some keywords from the highest down, so that a bidder's first is its best, and
//! the walk can end where no lower bid could matter.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hint::black_box;

use allot_api::v1::Exclusion;
use allot_auction::{Demand, LeftOut, Offer, Rules, TopOffers};
use allot_ledger::{AccountHandle, BidAmount, Ledger};

use crate::blocked::Blocked;
use crate::cache::ScoreCache;
use crate::index::{BidIndex, IndexedBids, Posting};
use crate::lists::ListKey;

/// The work on one request.
pub struct Matcher<'a> {
    ledger: &'a Ledger,
    index: &'a BidIndex,
    rules: Rules,
    pub cache: &'a mut ScoreCache,
    top: TopOffers,
    blocked: Blocked<'a>,
    /// Offers that their bidders cannot pay, though they could pay a lower one on another list.
    unpaid: Vec<Offer>,
    rests: Vec<&'a [Posting]>,
    /// The keywords that wait their turn, each by the rank of its next bid.
    heads: BinaryHeap<Reverse<(u128, usize)>>,
    steps: usize,
}

impl<'a> Matcher<'a> {
    /// The cache must have been prepared for the same policy.
    pub fn new(
        (ledger, index): (&'a Ledger, &'a BidIndex),
        rules: Rules,
        cache: &'a mut ScoreCache,
    ) -> Self {
        let (unpaid, rests, heads, steps) = Default::default();
        cache.steps = 0;
        Self {
            ledger,
            index,
            rules,
            cache,
            top: TopOffers::new(rules),
            blocked: Blocked::new(index),
            unpaid,
            rests,
            heads,
            steps,
        }
    }

    pub fn steps(&self) -> usize {
        self.steps + self.top.steps + self.blocked.steps + self.cache.steps
    }

    /// Puts a list's best offers into `offers`, and says what was left out.
    ///
    /// Only a bidder's highest bid on a query counts, even if it cannot pay that. So a list that
    /// `overlaps` with others has such bids too, for the router to rule the lower ones out by.
    pub fn list(
        &mut self,
        key: ListKey<'_>,
        demand: Demand,
        overlaps: bool,
        offers: &mut Vec<Offer>,
    ) -> LeftOut {
        let pass = self.cache.next_pass();
        self.walk(key, demand, |matcher, posting, offer| {
            if matcher.cache.details[offer.contender].found_in == pass
                || matcher.exclusion(posting, key).is_some()
            {
                return;
            }
            let ScoreCache { contenders, details, spend_rates, .. } = &mut *matcher.cache;
            details[offer.contender].found_in = pass;
            let pays_less = |it: &IndexedBids| contenders[offer.contender].funds.covers(it.lowest);
            if matcher.rules.takes_part(&offer, contenders) {
                matcher.top.add(offer, contenders, spend_rates);
            } else if overlaps && matcher.index.indexed(posting.bidder).is_some_and(pays_less) {
                matcher.unpaid.push(offer);
            }
        });
        let ScoreCache { contenders, spend_rates, .. } = &*self.cache;
        let left_out = self.top.finish(contenders, spend_rates);
        offers.clear();
        offers.extend(self.top.offers());
        offers.extend(self.unpaid.drain(..).filter(|it| self.top.would_keep(it, contenders)));
        left_out
    }

    /// Calls `visit` with every bid that matches, from the highest down, and why it is out if it is.
    /// Each comes with its bidder's position among the bidders so far.
    pub fn visit_all(
        &mut self,
        key: ListKey<'_>,
        mut visit: impl FnMut(usize, Offer, Option<Exclusion>),
    ) {
        let (pass, mut bidders) = (self.cache.next_pass(), 0);
        self.walk(key, Demand::ALL, |matcher, posting, offer| {
            let exclusion = matcher.exclusion(posting, key);
            let listed = &mut matcher.cache.details[offer.contender].listed;
            if listed.0 != pass {
                *listed = (pass, bidders);
                bidders += 1;
            }
            visit(listed.1 as usize, offer, exclusion);
        });
    }

    /// Visits the bids in order, but for those that would not be kept.
    fn walk(
        &mut self,
        key: ListKey<'_>,
        demand: Demand,
        mut visit: impl FnMut(&mut Self, &'a Posting, Offer),
    ) {
        self.top.begin(demand);
        self.blocked.begin(key.negatives);
        self.rests.clear();
        self.rests.extend(key.keywords.iter().map(|id| &*self.index.keywords[*id].postings));
        let heads = self.rests.iter().enumerate().map(|(at, rest)| Reverse((rest[0].rank(), at)));
        self.heads.extend(heads);
        while let Some(Reverse((_, at))) = self.heads.pop() {
            let (mut rest, rival) = (self.rests[at], self.heads.peek().map(|head| head.0.0));
            while let Some((posting, later)) = rest.split_first()
                && self.top.may_keep_amount(posting.expected())
            {
                if let Some(offer) = self.competitive_offer(posting, key.planned) {
                    if rival.is_some_and(|rival| rival < posting.rank()) {
                        self.heads.push(Reverse((posting.rank(), at)));
                        break;
                    }
                    self.steps += 4;
                    visit(self, posting, offer);
                }
                rest = later;
            }
            self.steps += 24 + self.rests[at].len() - rest.len();
            self.rests[at] = rest;
        }
    }

    /// The bid as an offer, unless it cannot make the list. `ad` is 1 if it names one.
    #[inline(always)]
    fn competitive_offer(&mut self, posting: &Posting, planned: &[AccountHandle]) -> Option<Offer> {
        let contender = posting.bidder.index();
        if !self.top.may_keep_discounted(posting.expected(), self.cache.discounts[contender]) {
            return None;
        }
        self.cache.refresh(self.ledger, self.index, posting.bidder);
        let offer = Offer {
            contender,
            bid: posting.bid,
            rate: posting.rate,
            ad: posting.names_ad.into(),
            place: posting.place,
            planned: planned.binary_search(&posting.bidder).is_ok(),
        };
        let ScoreCache { details, contenders, .. } = &*self.cache;
        // Both are read before either is tested, so that the waits for memory overlap.
        let (generation, _) =
            black_box((details[contender].generation, contenders[contender].discount()));
        let counts = generation == Some(posting.generation);
        (counts && self.top.would_keep(&offer, contenders)).then_some(offer)
    }

    #[inline]
    fn exclusion(&mut self, posting: &Posting, key: ListKey<'_>) -> Option<Exclusion> {
        let (at, amount) =
            (posting.bidder.index(), BidAmount { bid: posting.bid, rate: posting.rate });
        (self.cache.details[at].inactive_reason)
            .or_else(|| self.blocked.has(posting).then_some(Exclusion::NegativeKeyword))
            .or_else(|| amount.exclusion(self.cache.contenders[at].funds.budget(), key.reserve))
    }
}
