//! Walks the bids on a query from the highest down, so that a bidder's first is its best, and the
//! walk can end where no lower bid could matter.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use allot_api::v1::Exclusion;
use allot_auction::{Micros, Offer, Policy, Rules, Sieve};

use crate::Ledger;
use crate::account::Handle;
use crate::catalog::Posting;
use crate::standings::Standings;
use crate::warm::warm;

/// The work on one request.
pub struct Matcher<'a> {
    ledger: &'a Ledger,
    policy: Policy,
    pub standings: &'a mut Standings,
    pub sieve: Sieve,
    lists: Vec<&'a [Posting]>,
    /// The lists that wait their turn, each by the rank of its first bid.
    heads: BinaryHeap<Reverse<(u128, usize)>>,
    /// The bidders that negative keywords block, each with the ad, or with "" for all its ads.
    blocked: Vec<(Handle, &'a str)>,
    /// The bidders that the plan of `forecast` gives the query to.
    planned: Vec<Handle>,
}

/// Why a bid takes no part, whatever its bidder has left.
pub fn fault_of(posting: &Posting, budget: Micros, reserve: Micros) -> Option<Exclusion> {
    match posting.amount {
        Micros::ZERO => Some(Exclusion::ZeroBid),
        bid if bid > budget => Some(Exclusion::BidAboveBudget),
        _ if posting.expected() < reserve => Some(Exclusion::BelowReserve),
        _ => None,
    }
}

impl<'a> Matcher<'a> {
    /// The standings must have been prepared for the same policy.
    pub fn new(ledger: &'a Ledger, rules: Rules, standings: &'a mut Standings) -> Self {
        let (lists, heads, blocked, planned) = Default::default();
        let (policy, sieve) = (rules.policy(), Sieve::new(rules));
        Self { ledger, policy, standings, sieve, lists, heads, blocked, planned }
    }

    /// Reads what sifting these queries will need first, if they have exact bids.
    pub fn warm(&mut self, queries: &[&str]) {
        const FIRST: usize = 8;
        let Self { ledger, lists, standings, .. } = self;
        lists.clear();
        lists.extend(queries.iter().map(|query| ledger.catalog.offers.exact(query)));
        let postings = lists.iter().flat_map(|list| list.iter().take(FIRST));
        warm(postings.clone().map(|posting| posting.bidder));
        let bidders = postings.map(|posting| posting.bidder.index());
        let Standings { discounts, notes, contenders, .. } = &**standings;
        warm(bidders.map(|at| (discounts[at], notes[at].found_in, contenders[at].discount())));
    }

    /// Leaves the best `depth` offers on a query in the sieve.
    pub fn sift(&mut self, query: &str, reserve: Micros, depth: usize) {
        let turn = self.standings.next_turn();
        self.walk(query, depth, |matcher, posting, offer| {
            if matcher.exclusion(posting, reserve).is_none() {
                let found_in = &mut matcher.standings.notes[offer.contender].found_in;
                if std::mem::replace(found_in, turn) != turn {
                    matcher.sieve.add(offer, &matcher.standings.contenders);
                }
            }
        });
    }

    /// For each bidder with a keyword that matches: its best bid that takes part, or else its best.
    pub fn judge_all(
        &mut self,
        query: &str,
        reserve: Micros,
    ) -> Vec<(&'a Posting, Offer, Option<Exclusion>)> {
        let mut all = Vec::new();
        self.walk(query, usize::MAX, |matcher, posting, offer| {
            all.push((posting, offer, matcher.exclusion(posting, reserve)));
        });
        all.sort_by_key(|(posting, _, exclusion)| (posting.bidder, exclusion.is_some()));
        all.dedup_by_key(|(posting, ..)| posting.bidder);
        all
    }

    /// Visits the bids in order, but for those that the sieve would not keep.
    fn walk(
        &mut self,
        query: &str,
        depth: usize,
        mut visit: impl FnMut(&mut Self, &'a Posting, Offer),
    ) {
        self.open(query);
        self.sieve.begin(depth);
        while let Some(Reverse((_, at))) = self.heads.pop() {
            let (mut list, rival) = (self.lists[at], self.heads.peek().map(|head| head.0.0));
            while let Some((posting, rest)) = list.split_first()
                && !self.sieve.is_closed_to(posting.expected())
            {
                if let Some(offer) = self.hopeful(posting) {
                    if rival.is_some_and(|rival| rival < posting.rank()) {
                        self.lists[at] = list;
                        self.heads.push(Reverse((posting.rank(), at)));
                        break;
                    }
                    visit(self, posting, offer);
                }
                list = rest;
            }
        }
    }

    fn open(&mut self, query: &str) {
        let Self { ledger, lists, blocked, .. } = self;
        let catalog = &ledger.catalog;
        lists.clear();
        catalog.negatives.search(query, |list| lists.push(list));
        without_repeats(lists);
        blocked.clear();
        blocked.extend(lists.drain(..).flatten().map(|it| (it.bidder, &*catalog.bid(it).ad_id)));
        blocked.sort_unstable();

        catalog.offers.search(query, |list| lists.push(list));
        without_repeats(lists);
        let heads =
            lists.iter().enumerate().filter_map(|(at, list)| Some((list.first()?.rank(), at)));
        self.heads.extend(heads.map(Reverse));

        self.planned.clear();
        if matches!(self.policy, Policy::Forecast { .. }) {
            self.planned.extend(ledger.allotments.drawn(query, ledger.now));
        }
    }

    /// The bid as an offer, unless it cannot make the list. `ad` is its place in its bidder's list,
    /// from 1, if it names one.
    #[inline]
    fn hopeful(&mut self, posting: &Posting) -> Option<Offer> {
        let contender = posting.bidder.index();
        if self.sieve.rules_out(posting.expected(), self.standings.discounts[contender]) {
            return None;
        }
        self.standings.refresh(self.ledger, posting.bidder);
        warm(std::iter::once(self.standings.notes[contender].found_in));
        let offer = Offer {
            contender,
            bid: posting.amount,
            rate: posting.rate,
            ad: if posting.names_ad { posting.place + 1 } else { 0 },
            planned: self.planned.contains(&posting.bidder),
        };
        (!self.sieve.turns_away(&offer, &self.standings.contenders)).then_some(offer)
    }

    #[inline]
    fn exclusion(&self, posting: &Posting, reserve: Micros) -> Option<Exclusion> {
        let at = posting.bidder.index();
        (self.standings.notes[at].inactive)
            .or_else(|| self.is_blocked(posting).then_some(Exclusion::NegativeKeyword))
            .or_else(|| fault_of(posting, self.standings.contenders[at].purse.budget(), reserve))
    }

    #[inline]
    fn is_blocked(&self, posting: &Posting) -> bool {
        let blocks = |ad| self.blocked.binary_search(&(posting.bidder, ad)).is_ok();
        !self.blocked.is_empty() && (blocks("") || blocks(&self.ledger.catalog.bid(posting).ad_id))
    }
}

/// A query that repeats a word finds the same list again.
fn without_repeats(lists: &mut Vec<&[Posting]>) {
    lists.sort_unstable_by_key(|list| (list.as_ptr(), list.len()));
    lists.dedup_by_key(|list| (list.as_ptr(), list.len()));
}
