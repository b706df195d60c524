//! The offers on one query from every shard, and the search for the best of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::pricing::{ladder_order, rank_order};
use crate::{BidderId, Contender, Entrant, LeftOut, Micros, Offer, Rules, Score};

/// Up to this many offers, scoring them all for each auction is quicker than keeping a heap.
const SCANNED: usize = 32;

/// An offer's place in the list, after a score that it had once and so cannot pass now.
type Bound = (Score, Reverse<BidderId>, usize);

#[derive(Clone, Debug, Default)]
pub struct Shortlist {
    /// In ladder order, where prices come from the ladder.
    offers: Vec<Offer>,
    /// Every offer left out came after this one as it stood when the lists were made, or had a
    /// score whose leading part was at most `bound`.
    cut: Option<Entrant>,
    bound: Option<f64>,
    /// A long list gets one at its first auction.
    heap: Option<BinaryHeap<Bound>>,
}

/// The best entrants so far, best first.
pub(crate) struct Podium<'a> {
    pub ranked: &'a mut Vec<Entrant>,
    pub places: usize,
    pub bidders: &'a [Contender],
    /// Bidders that may not enter.
    pub barred: &'a [BidderId],
}

impl Podium<'_> {
    #[inline]
    fn last(&self) -> Option<&Entrant> {
        self.ranked.last().filter(|_| self.ranked.len() == self.places)
    }

    #[inline]
    fn enter(&mut self, entrant: Entrant) {
        let beats = |other: &Entrant| rank_order(&entrant, other, self.bidders).is_lt();
        if self.last().is_none_or(beats)
            && !self.barred.contains(&self.bidders[entrant.offer.contender].id)
        {
            self.ranked.truncate(self.places - 1);
            match self.ranked.last().is_some_and(beats) {
                true => self.ranked.insert(self.ranked.partition_point(|it| !beats(it)), entrant),
                false => self.ranked.push(entrant),
            }
        }
    }
}

impl Shortlist {
    /// A list with nothing left out.
    pub fn whole(offers: &[Offer], rules: Rules, bidders: &[Contender]) -> Self {
        let mut list = Self::default();
        list.add(offers, LeftOut::Nothing, rules, bidders);
        list
    }

    /// Adds one shard's list, as its [`crate::Sieve`] left it. `bidders` must have the purses that
    /// the shard saw, or fuller ones.
    pub fn add(
        &mut self,
        offers: &[Offer],
        left_out: LeftOut,
        rules: Rules,
        bidders: &[Contender],
    ) {
        if self.offers.is_empty() {
            // Room for another shard's list like it.
            self.offers.reserve(2 * offers.len() + 2);
        }
        self.offers.extend_from_slice(offers);
        self.rewind();
        if let LeftOut::UpTo(bound) = left_out {
            self.bound = Some(self.bound.map_or(bound, |other| other.max(bound)));
        }
        let last = offers.last().filter(|_| left_out == LeftOut::AfterLast);
        let last = last.map(|last| rules.at_own_bid(last, bidders));
        self.cut = self.cut.into_iter().chain(last).min_by(|a, b| {
            if rules.uses_ladder() {
                ladder_order(&a.offer, &b.offer, bidders)
            } else {
                rank_order(a, b, bidders)
            }
        });
        if rules.uses_ladder() {
            self.offers.sort_by(|a, b| ladder_order(a, b, bidders));
        }
    }

    /// Forgets how far scores have fallen. Call it before using the list in another market.
    pub fn rewind(&mut self) {
        self.heap = None;
    }

    /// Fills the podium, and says whether no offer that was left out could be on it.
    pub(crate) fn rank(&mut self, rules: Rules, reserve: Micros, mut podium: Podium<'_>) -> bool {
        if rules.uses_ladder() {
            self.climb_down(rules, reserve, &mut podium);
        } else if self.offers.len() > SCANNED {
            self.draw_from_heap(rules, &mut podium);
        } else {
            self.scan(rules, &mut podium);
        }
        let last = podium.last();
        self.bound.is_none_or(|bound| last.is_some_and(|last| last.score.leading() > bound))
            && self.cut.is_none_or(|cut| {
                last.is_some_and(|last| match rules.uses_ladder() {
                    true => last.score > rules.policy().ceiling(cut.offer.expected()),
                    false => rank_order(last, &cut, podium.bidders).is_le(),
                })
            })
    }

    fn scan(&self, rules: Rules, podium: &mut Podium<'_>) {
        let (bidders, mut bar) = (podium.bidders, Score::default());
        for offer in &self.offers {
            let entrant = rules.at_own_bid(offer, bidders);
            if entrant.score >= bar && rules.takes_part(offer, bidders) {
                podium.enter(entrant);
                bar = podium.last().map_or(bar, |last| last.score);
            }
        }
    }

    /// Below the cut the ladder may have gaps, so the last offer above it has no known price.
    /// Neither it nor any offer under it can pay more than the bid at the cut.
    fn climb_down(&self, rules: Rules, reserve: Micros, podium: &mut Podium<'_>) {
        let (cut, bidders) = (self.cut, podium.bidders);
        let whole =
            |offer: &&Offer| cut.is_none_or(|it| ladder_order(offer, &it.offer, bidders).is_le());
        let ladder =
            self.offers.iter().filter(|it| rules.takes_part(it, bidders)).take_while(whole);
        let below = ladder.clone().skip(1).map(Offer::expected);
        for (offer, below) in ladder.zip(below.chain(cut.is_none().then_some(reserve))) {
            if podium.last().is_some_and(|last| last.score > rules.policy().ceiling(below)) {
                return;
            }
            rules.at_next_bid(offer, below, bidders).into_iter().for_each(|it| podium.enter(it));
        }
    }

    /// The top of the heap is the best offer if its score is still what the heap has.
    fn draw_from_heap(&mut self, rules: Rules, podium: &mut Podium<'_>) {
        let (offers, bidders) = (&self.offers, podium.bidders);
        let heap = self.heap.get_or_insert_with(|| {
            let bound = |(at, offer): (usize, &Offer)| {
                let id = bidders[offer.contender].id.clone();
                (rules.at_own_bid(offer, bidders).score, Reverse(id), at)
            };
            offers.iter().enumerate().map(bound).collect()
        });
        let mut drawn = Vec::new();
        while let Some(mut top) = heap.peek_mut() {
            let entrant = rules.at_own_bid(&offers[top.2], bidders);
            if !rules.takes_part(&entrant.offer, bidders) {
                PeekMut::pop(top);
            } else if entrant.score != top.0 {
                top.0 = entrant.score;
            } else {
                podium.enter(entrant);
                if podium.last().is_some() {
                    break;
                }
                drawn.push(PeekMut::pop(top));
            }
        }
        heap.extend(drawn);
    }
}
