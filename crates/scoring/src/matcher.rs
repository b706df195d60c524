//! Walks the bids on some keywords from the highest down, so that a bidder's first is its best, and
//! the walk can end where no lower bid could matter. The bids on a request's candidates are found by
//! their ads, so they cost the same in any catalogue.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hint::black_box;

use allot_api::v1::Exclusion;
use allot_auction::{
    Demand, Fraction, KeywordId, LeftOut, Micros, Offer, Reserves, Rules, TopOffers, prefetch,
};
use allot_ledger::{AccountHandle, BidAmount, Ledger};
use allot_protocol::Settings;
use foldhash::HashMap;

use crate::blocked::Blocked;
use crate::cache::{CachedBidder, ScoreCache};
use crate::context::{KnownCandidate, ListContext};
use crate::index::{BidIndex, IndexedBids, Posting};
use crate::lists::ListKey;

/// An offer from here has the id of a keyword with its spelling, or this if only its bid has that.
const OWN_SPELLING: u32 = u32::MAX;
const STEPS_PER_CANDIDATE_BID: usize = 64;

/// An offer's ad and keyword.
#[inline]
pub fn names_of<'a>(index: &'a BidIndex, offer: &Offer) -> (&'a str, &'a str) {
    let bid = || index.bid(AccountHandle::at(offer.contender), offer.place);
    let ad = match offer.ad {
        0 => "",
        ad if offer.is_candidate => &*index.keywords[KeywordId(ad)].spelling,
        _ => &bid().ad_id,
    };
    (
        ad,
        match offer.keyword {
            OWN_SPELLING => &bid().keyword,
            id => &index.keywords[KeywordId(id)].spelling,
        },
    )
}

/// The work on one request.
pub struct Matcher<'a> {
    ledger: &'a Ledger,
    index: &'a BidIndex,
    rules: Rules,
    click_reserve: Micros,
    pub cache: &'a mut ScoreCache,
    top: TopOffers,
    blocked: Blocked<'a>,
    /// Offers that their bidders cannot pay, though they could pay a lower one on another list.
    unpaid: Vec<Offer>,
    /// The ads so far of the bidders that may fill several slots.
    found_ads: HashMap<usize, Vec<&'a str>>,
    candidates: Vec<Offer>,
    rests: Vec<&'a [Posting]>,
    /// The keywords that wait their turn, each by the rank of its next bid.
    heads: BinaryHeap<Reverse<(u128, usize)>>,
    steps: usize,
}

impl<'a> Matcher<'a> {
    /// The cache must have been prepared for the same policy.
    pub fn new(
        (ledger, index): (&'a Ledger, &'a BidIndex),
        settings: &Settings,
        cache: &'a mut ScoreCache,
    ) -> Self {
        let (unpaid, found_ads, candidates, rests, heads, steps) = Default::default();
        let (rules, click_reserve) = (settings.rules(), settings.click_reserve(Micros::ZERO));
        cache.steps = 0;
        Self {
            ledger,
            index,
            rules,
            cache,
            top: TopOffers::new(rules),
            blocked: Blocked::new(index),
            unpaid,
            found_ads,
            candidates,
            click_reserve,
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
        self.begin(key, demand);
        if let Some(context) = key.context.filter(|it| !it.candidates.is_empty()) {
            self.add_candidates(key, context);
        }
        let is_walked = key.context.is_none_or(|it| !it.candidates_only);
        self.walk(
            ListKey { keywords: if is_walked { key.keywords } else { &[] }, ..key },
            |matcher, posting, offer| {
                if matcher.cache.details[offer.contender].found_in == pass
                    && !posting.is_multi_slot()
                    || matcher.exclusion(posting, key).is_some()
                    || matcher.is_candidate(posting, key)
                    || posting.is_multi_slot() && !matcher.has_slot_for(posting)
                {
                    return;
                }
                let ScoreCache { contenders, details, spend_rates, .. } = &mut *matcher.cache;
                details[offer.contender].found_in = pass;
                let pays_less =
                    |it: &IndexedBids| contenders[offer.contender].funds.covers(it.lowest);
                if matcher.rules.takes_part(&offer, contenders) {
                    matcher.top.add(offer, contenders, spend_rates);
                } else if overlaps && matcher.index.indexed(posting.bidder).is_some_and(pays_less) {
                    matcher.unpaid.push(offer);
                }
            },
        );
        let ScoreCache { contenders, spend_rates, .. } = &*self.cache;
        let left_out = self.top.finish(contenders, spend_rates);
        offers.clear();
        offers.extend(self.top.offers());
        offers.extend(self.unpaid.drain(..).filter(|it| self.top.would_keep(it, contenders)));
        left_out
    }

    /// Calls `visit` with every bid that matches, from the highest down, and why it is out if it is.
    /// Of the bids on one candidate, each bidder has only its best.
    pub fn visit_all(&mut self, key: ListKey<'_>, mut visit: impl FnMut(Offer, Option<Exclusion>)) {
        self.begin(key, Demand::ALL);
        if let Some(context) = key.context {
            self.visit_candidates(key, context, &mut visit);
        }
        let only = key.context.filter(|it| it.candidates_only).map(|_| Exclusion::NotACandidate);
        self.walk(key, |matcher, posting, offer| {
            if !matcher.is_candidate(posting, key) {
                visit(offer, only.or_else(|| matcher.exclusion(posting, key)));
            }
        });
    }

    fn begin(&mut self, key: ListKey<'_>, demand: Demand) {
        self.top.begin(demand);
        self.blocked.begin(key.negatives);
        if !self.found_ads.is_empty() {
            self.found_ads.clear();
        }
    }

    /// Whether this is a bidder's highest bid on an ad, and it has fewer higher ads than slots.
    fn has_slot_for(&mut self, posting: &Posting) -> bool {
        let (at, ad) =
            (posting.bidder.index(), &*self.index.bid(posting.bidder, posting.place).ad_id);
        let ads = self.found_ads.entry(at).or_default();
        self.steps += 16 + ads.len();
        let has_slot =
            ads.len() <= self.cache.contenders[at].terms.more_slots.into() && !ads.contains(&ad);
        if has_slot {
            if !ads.is_empty() {
                self.top.widen();
            }
            ads.push(ad);
        }
        has_slot
    }

    #[inline]
    fn is_candidate(&mut self, posting: &Posting, key: ListKey<'_>) -> bool {
        key.context.filter(|it| posting.names_ad() && !it.candidates.is_empty()).is_some_and(
            |context| {
                self.steps += STEPS_PER_CANDIDATE_BID;
                context.names(self.index, &self.index.bid(posting.bidder, posting.place).ad_id)
            },
        )
    }

    fn add_candidates(&mut self, key: ListKey<'_>, context: &ListContext) {
        let mut offers = std::mem::take(&mut self.candidates);
        self.visit_candidates(key, context, |offer, exclusion| {
            offers.extend(exclusion.is_none().then_some(offer))
        });
        let ScoreCache { contenders, spend_rates, .. } = &*self.cache;
        let taking_part = offers.drain(..).filter(|it| self.rules.takes_part(it, contenders));
        self.top.add_candidates(taking_part, contenders, spend_rates);
        self.candidates = offers;
    }

    /// Visits each bidder's best bid on each candidate. An offer's `ad` is the ad's id in the index.
    fn visit_candidates(
        &mut self,
        key: ListKey<'_>,
        context: &ListContext,
        mut visit: impl FnMut(Offer, Option<Exclusion>),
    ) {
        let (index, mut on_ad) = (self.index, Vec::new());
        let bidders = context
            .candidates
            .iter()
            .filter_map(|it| Some(index.keywords[it.ad].postings.first()?.bidder.index()));
        prefetch(bidders.clone());
        let ScoreCache { discounts, details, contenders, .. } = &*self.cache;
        prefetch(
            bidders.map(|at| (discounts[at], details[at].generation, contenders[at].discount())),
        );
        for candidate in &context.candidates {
            let postings = &index.keywords[candidate.ad].postings;
            self.steps += STEPS_PER_CANDIDATE_BID * postings.len();
            on_ad.extend(postings.iter().filter_map(|it| self.candidate_offer(it, candidate, key)));
            on_ad.sort_unstable_by_key(|(it, out): &(Offer, Option<_>)| {
                (it.contender, out.is_some(), Reverse(it.expected()), it.place)
            });
            on_ad.dedup_by_key(|(offer, _)| offer.contender);
            on_ad.drain(..).for_each(|(offer, exclusion)| visit(offer, exclusion));
        }
    }

    /// `None` unless the bid counts and matches.
    fn candidate_offer(
        &mut self,
        posting: &Posting,
        candidate: &KnownCandidate,
        key: ListKey<'_>,
    ) -> Option<(Offer, Option<Exclusion>)> {
        self.cache.refresh(self.ledger, self.index, posting.bidder);
        let at = posting.bidder.index();
        (self.cache.details[at].generation == Some(posting.generation)).then_some(())?;
        if !posting.is_candidate_bid() {
            let keyword =
                self.index.indexed(posting.bidder)?.places[posting.place as usize].keyword?;
            key.keywords.binary_search(&keyword).ok()?;
        }
        let mut posting = *posting;
        posting.rate = candidate
            .rate
            .filter(|_| self.cache.contenders[at].terms.pays_per_click)
            .unwrap_or(posting.rate);
        // A root of the index has an empty spelling.
        let keyword =
            if posting.is_candidate_bid() { KeywordId::default().0 } else { OWN_SPELLING };
        let offer = Offer {
            ad: candidate.ad.0,
            keyword,
            quality: candidate.quality,
            is_candidate: true,
            ..offer_of(&posting, candidate.ad, key.planned)
        };
        Some((offer, self.exclusion(&posting, key)))
    }

    /// Visits the bids in order, but for those that would not be kept.
    fn walk(&mut self, key: ListKey<'_>, mut visit: impl FnMut(&mut Self, &'a Posting, Offer)) {
        self.rests.clear();
        self.rests.extend(key.keywords.iter().map(|id| &*self.index.keywords[*id].postings));
        let heads = self.rests.iter().enumerate().map(|(at, rest)| Reverse((rest[0].rank(), at)));
        self.heads.extend(heads);
        while let Some(Reverse((_, at))) = self.heads.pop() {
            let (mut rest, rival) = (self.rests[at], self.heads.peek().map(|head| head.0.0));
            while let Some((posting, later)) = rest.split_first()
                && self.top.may_keep_amount(posting.expected())
            {
                if let Some(offer) = self.competitive_offer(posting, key.keywords[at], key.planned)
                {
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

    /// The bid as an offer, unless it cannot make the list.
    #[inline(always)]
    fn competitive_offer(
        &mut self,
        posting: &Posting,
        keyword: KeywordId,
        planned: &[AccountHandle],
    ) -> Option<Offer> {
        let contender = posting.bidder.index();
        if !self.top.may_keep_discounted(posting.expected(), self.cache.discounts[contender]) {
            return None;
        }
        self.cache.refresh(self.ledger, self.index, posting.bidder);
        let offer = offer_of(posting, keyword, planned);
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
        let CachedBidder { inactive_reason, is_restricted, billing, .. } = self.cache.details[at];
        let per_click =
            key.context.map_or(self.click_reserve, |it| it.click_reserve.max(self.click_reserve));
        let reserves = Reserves { per_placement: key.reserve, per_click };
        inactive_reason
            .or_else(|| is_restricted.then(|| self.restriction(posting.bidder, key))?)
            .or_else(|| self.blocked.has(posting).then_some(Exclusion::NegativeKeyword))
            .or_else(|| {
                amount.exclusion(self.cache.contenders[at].funds.budget(), reserves, billing)
            })
    }

    #[inline(never)]
    fn restriction(&mut self, bidder: AccountHandle, key: ListKey<'_>) -> Option<Exclusion> {
        self.steps += 32 + key.context.map_or(0, ListContext::label_bytes);
        key.context.unwrap_or(&ListContext::default()).exclusion(self.ledger, bidder)
    }
}

/// Its `ad` is 1 if the bid names one.
#[inline(always)]
fn offer_of(posting: &Posting, keyword: KeywordId, planned: &[AccountHandle]) -> Offer {
    Offer {
        contender: posting.bidder.index(),
        bid: posting.bid,
        rate: posting.rate,
        ad: posting.names_ad().into(),
        keyword: if posting.has_usual_spelling() { keyword.0 } else { OWN_SPELLING },
        quality: Fraction::ONE,
        is_candidate: false,
        place: posting.place,
        planned: planned.binary_search(&posting.bidder).is_ok(),
    }
}
