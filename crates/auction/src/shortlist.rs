//! The offers on one query from every shard, and the search for the best of them.

use crate::descent::Descent;
use crate::podium::Podium;
use crate::pricing::{ladder_order, rank_order};
use crate::{Contender, Entrant, LeftOut, Micros, Offer, Rules, Score};

/// Up to this many offers, scoring them all for each auction is quicker than keeping them in order.
const SCANNED: usize = 32;

#[derive(Clone, Debug, Default)]
pub struct Shortlist {
    /// In ladder order, where prices come from the ladder.
    offers: Vec<Offer>,
    /// Every offer left out came after this one as it stood when the lists were made, or had a
    /// score whose leading part was at most `bound`.
    cut: Option<Entrant>,
    bound: Option<f64>,
    /// Has the offers instead, once there are too many to scan.
    long: Option<Box<Descent>>,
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
        } else if self.long.is_some() || self.offers.len() > SCANNED {
            let offers = std::mem::take(&mut self.offers);
            self.long.get_or_insert_default().extend(&offers, rules, bidders);
        }
    }

    /// Forgets how far scores have fallen. Call it before using the list in another market.
    pub fn rewind(&mut self) {
        self.long.iter_mut().for_each(|long| long.rewind());
    }

    /// The share of the list that its auctions had to look at, if it is a long one.
    pub fn reach(&self) -> Option<f32> {
        self.long.as_ref().map(|long| long.reach())
    }

    /// Fills the podium, and says whether no offer that was left out could be on it.
    pub(crate) fn rank(&mut self, rules: Rules, reserve: Micros, mut podium: Podium<'_>) -> bool {
        if rules.uses_ladder() {
            self.climb_down(rules, reserve, &mut podium);
        } else if let Some(long) = &mut self.long {
            // A podium with an offer from under this would not be proven anyway.
            let cut = self.cut.map_or(0.0, |cut| cut.score.leading());
            long.rank(rules, self.bound.unwrap_or(0.0).max(cut), &mut podium);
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
}
