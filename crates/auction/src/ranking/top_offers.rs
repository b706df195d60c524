//! Keeps one shard's best offers on some keywords, and tells which bids need not be looked at.
//!
//! How many to keep is a guess. Each auction lowers its winners' scores, so a list must reach down
//! to where its best offers will be after the batch. A wrong guess costs time, and changes no
//! decision: the [`crate::Market`] finds out, and the list is asked for again.

use std::cmp::Ordering;

use super::{Rank, order};
use crate::{Contender, Micros, Offer, Rules, Score};

/// A list is not cut before it has this many offers.
const FIRST_CUT: usize = 5;
/// The wins that a bidder is allowed beyond those expected of it.
const SPARE_WINS: f64 = 3.0;

/// What the auctions will ask of a list.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// The most ranks that one auction needs to know.
    pub ranks: usize,
    /// The slots that may be filled from this list before its last use.
    pub slots: f64,
    /// The slots that may be filled from any list before then.
    pub all_slots: usize,
    /// What every expected spend is multiplied by.
    pub margin: f64,
    /// The fewest offers to keep, whatever the guess.
    pub least: usize,
}

impl Demand {
    /// Keeps every offer.
    pub const ALL: Self =
        Self { ranks: 1, slots: 0.0, all_slots: 0, margin: 1.0, least: usize::MAX };
}

/// What is known of the offers that are not on a list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LeftOut {
    Nothing,
    /// All come after the last one listed.
    AfterLast,
    /// No score's [leading part](Score::leading) is above this.
    UpTo(f64),
}

/// The best are the highest scores, or the highest bids where prices come from the ladder.
#[derive(Debug)]
pub struct TopOffers {
    rules: Rules,
    demand: Demand,
    kept: Vec<(Score, Offer)>,
    /// Once any offer has been left out: the last one kept.
    floor: Option<(Score, Offer)>,
    cut_at: usize,
    /// The best ranks that the kept offers are expected to have after the batch.
    after: Vec<Rank>,
    /// A measure of the work done so far.
    pub steps: usize,
}

#[inline]
fn rank((sort_key, offer): &(Score, Offer)) -> Rank {
    (*sort_key, offer.contender)
}

#[inline]
fn listed_order(
    rules: Rules,
    a: &(Score, Offer),
    b: &(Score, Offer),
    bidders: &[Contender],
) -> Ordering {
    order(rank(a), rank(b), bidders).then_with(|| rules.own_order(&a.1, &b.1))
}

impl TopOffers {
    pub fn new(rules: Rules) -> Self {
        let (kept, floor, cut_at, after, steps) = Default::default();
        Self { rules, demand: Demand::ALL, kept, floor, cut_at, after, steps }
    }

    /// Starts on a list.
    pub fn begin(&mut self, demand: Demand) {
        let cut_at = FIRST_CUT.max(2 * demand.ranks).max(demand.least);
        (self.demand, self.floor, self.cut_at) = (demand, None, cut_at);
        self.kept.clear();
    }

    /// Whether some bidder could make the list with an expected bid of `amount`.
    #[inline]
    pub fn may_keep_amount(&self, amount: Micros) -> bool {
        self.floor.as_ref().is_none_or(|&(floor, _)| match self.rules.uses_ladder() {
            true => Score::of_amount(amount) >= floor,
            false => self.rules.policy().ceiling(amount) >= floor,
        })
    }

    /// Whether a bidder with this [discount](Contender::discount) could make the list with
    /// `amount`. It is a quick test, which most offers in a crowd fail.
    #[inline]
    pub fn may_keep_discounted(&self, amount: Micros, discount: f64) -> bool {
        let most = self.rules.policy().ceiling_at(amount, discount);
        self.floor
            .as_ref()
            .is_none_or(|(floor, _)| most.partial_cmp(&floor.leading()) != Some(Ordering::Less))
    }

    /// Whether this offer would make the list. If not, nor would a lower bid of its bidder.
    #[inline]
    pub fn would_keep(&self, offer: &Offer, bidders: &[Contender]) -> bool {
        let own = || (self.rules.sort_key(offer, bidders), *offer);
        self.floor
            .as_ref()
            .is_none_or(|floor| listed_order(self.rules, &own(), floor, bidders).is_lt())
    }

    /// Makes room for an offer that shares its bidder or its ad with another, and so may win nothing.
    pub fn widen(&mut self) {
        self.demand.ranks += 1;
        // A list that keeps every offer is at the largest number already.
        self.cut_at = self.cut_at.saturating_add(2);
    }

    /// Takes the offers on a request's candidates, of which a bidder may have many. Offers on the
    /// same ad have the same number for it.
    pub fn add_candidates(
        &mut self,
        offers: impl Iterator<Item = Offer>,
        bidders: &[Contender],
        spend_rates: &[f32],
    ) {
        let rules = self.rules;
        self.kept.extend(offers.map(|it| (rules.sort_key(&it, bidders), it)));
        self.kept.sort_unstable_by(|a, b| listed_order(rules, a, b, bidders));
        let mut distinct = Vec::<(usize, u32)>::new();
        let ranks = self.demand.ranks;
        for at in 0..self.kept.len() {
            let Offer { contender, ad, .. } = self.kept[at].1;
            self.steps += distinct.len();
            match distinct.iter().any(|it| it.0 == contender || it.1 == ad) {
                _ if distinct.len() == ranks => break,
                true => self.widen(),
                false => distinct.push((contender, ad)),
            }
        }
        self.cut(bidders, spend_rates);
    }

    /// Takes a bidder's best offer, which it [would keep](TopOffers::would_keep). `spend_rates` has
    /// the micros that each bidder has lately spent for each slot of all queries.
    #[inline]
    pub fn add(&mut self, offer: Offer, bidders: &[Contender], spend_rates: &[f32]) {
        self.kept.push((self.rules.sort_key(&offer, bidders), offer));
        if self.kept.len() > self.cut_at {
            self.cut(bidders, spend_rates);
        }
    }

    /// Ends the list, puts the best first, and says what was left out.
    pub fn finish(&mut self, bidders: &[Contender], spend_rates: &[f32]) -> LeftOut {
        let is_last_needless = self.kept.len() > 1 && self.cut(bidders, spend_rates);
        match self.kept.last_chunk() {
            // Its score says as much as the offer would, unless it ties.
            Some([(before, _), (last, _)])
                if is_last_needless && last.leading() < before.leading() =>
            {
                self.floor = self.kept.pop();
                LeftOut::UpTo(self.floor.map_or(0.0, |(score, _)| score.leading()))
            }
            _ if self.floor.is_some() => LeftOut::AfterLast,
            _ => LeftOut::Nothing,
        }
    }

    pub fn offers(&self) -> impl ExactSizeIterator<Item = Offer> {
        self.kept.iter().map(|(_, offer)| *offer)
    }

    /// Drops the offers that are not expected to matter, but for the best of them, which tells how
    /// far behind they are. Says whether there is such a one.
    fn cut(&mut self, bidders: &[Contender], spend_rates: &[f32]) -> bool {
        self.kept.sort_by(|a, b| listed_order(self.rules, a, b, bidders));
        self.steps += 32 * self.kept.len();
        let Demand { ranks, all_slots, least, .. } = self.demand;
        let mut needed = self.kept.len();
        if needed > least.max(ranks) {
            // No more bidders than there are slots can have fallen.
            let enough = if self.rules.uses_ladder() { needed } else { ranks + all_slots };
            needed = self.needed(enough, bidders, spend_rates).max(least);
        }
        if needed + 1 < self.kept.len() {
            self.kept.truncate(needed + 1);
            self.floor = self.kept.last().copied();
        }
        self.cut_at = self.cut_at.max(2 * self.kept.len());
        needed < self.kept.len()
    }

    /// How many of the offers may matter, up to `enough`.
    fn needed(&mut self, enough: usize, bidders: &[Contender], spend_rates: &[f32]) -> usize {
        let (ranks, policy) = (self.demand.ranks, self.rules.policy());
        self.after.clear();
        for (place, listed @ (_, offer)) in self.kept.iter().enumerate() {
            let best_case = match self.rules.uses_ladder() {
                true => (policy.ceiling(offer.expected()), offer.contender),
                false => rank(listed),
            };
            let matters = |last: &Rank| order(best_case, *last, bidders).is_le();
            if place == enough || !self.after.get(ranks - 1).is_none_or(matters) {
                return place;
            }
            let Some((_, next)) = self.kept.get(place + 1) else { break };
            // A sample of the places gives nearly the same guess: ever further apart, `ranks` each.
            if !(place / ranks + 1).is_power_of_two() && !self.rules.uses_ladder() {
                continue;
            }
            let mut bidder = bidders[offer.contender].clone();
            policy.pay(&mut bidder, self.expected_spend(offer, place, spend_rates));
            self.steps += policy.discount_steps();
            if bidder.funds.covers(offer.bid) {
                let amount = if self.rules.uses_ladder() { next } else { offer }.expected();
                let later = (self.rules.score(offer, amount, &bidder), offer.contender);
                let at = self.after.partition_point(|it| order(*it, later, bidders).is_lt());
                self.after.insert(at, later);
                self.after.truncate(ranks);
            }
        }
        self.kept.len()
    }

    /// A generous guess: as fast as lately, or a share of the list's slots with the offers above it.
    fn expected_spend(&self, offer: &Offer, place: usize, spend_rates: &[f32]) -> Micros {
        let Demand { slots, all_slots, margin, .. } = self.demand;
        let (bid, all_slots) = (offer.expected().get() as f64, all_slots as f64);
        let here = bid * slots / (place + 1) as f64;
        let anywhere = f64::from(spend_rates[offer.contender]) * all_slots;
        Micros::clamped(((here.max(anywhere) + bid * SPARE_WINS.min(all_slots)) * margin) as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_keeps_every_offer_can_be_widened() {
        let mut top = TopOffers::new(Rules::default());
        top.begin(Demand::ALL);
        top.widen();
        assert_eq!(top.cut_at, usize::MAX);
    }
}
