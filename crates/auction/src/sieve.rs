//! Keeps one shard's best few offers on a query, and tells which bids need not be looked at.

use std::cmp::Ordering;

use crate::pricing::tie_order;
use crate::{Contender, Micros, Offer, Rules, Score};

/// A guess at the fewest batches that a bidder takes to spend its budget.
const BATCHES: i64 = 32;

/// What is known of the offers that are not on a shard's list.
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
pub struct Sieve {
    rules: Rules,
    depth: usize,
    kept: Vec<(Score, Offer)>,
    /// Once any offer has been left out: a merit that `depth` others have reached.
    floor: Option<Score>,
}

impl Sieve {
    pub fn new(rules: Rules) -> Self {
        Self { rules, depth: usize::MAX, kept: Vec::new(), floor: None }
    }

    /// Starts on a query, of whose offers it will keep `depth`.
    pub fn begin(&mut self, depth: usize) {
        (self.depth, self.floor) = (depth.max(1), None);
        self.kept.clear();
    }

    /// Whether no bidder could make the list with an expected bid of `amount`, or a lower one.
    #[inline]
    pub fn is_closed_to(&self, amount: Micros) -> bool {
        self.floor.is_some_and(|floor| match self.rules.uses_ladder() {
            true => Score::of_amount(amount) < floor,
            false => self.rules.policy().ceiling(amount) < floor,
        })
    }

    /// Whether a bidder with this [discount](Contender::discount), or a lower one, is sure to miss
    /// the list with `amount`. It is a quick test, which most offers in a crowd fail.
    #[inline]
    pub fn rules_out(&self, amount: Micros, discount: f64) -> bool {
        let most = amount.get() as f64 * discount * self.rules.policy().trust();
        self.floor.is_some_and(|floor| most < floor.leading())
    }

    /// Whether this offer cannot make the list. Nor then can a lower bid of its bidder.
    #[inline]
    pub fn turns_away(&self, offer: &Offer, bidders: &[Contender]) -> bool {
        self.floor.is_some_and(|floor| self.merit(offer, bidders) < floor)
    }

    #[inline]
    fn merit(&self, offer: &Offer, bidders: &[Contender]) -> Score {
        match self.rules.uses_ladder() {
            true => Score::of_amount(offer.expected()),
            false => self.rules.at_own_bid(offer, bidders).score,
        }
    }

    /// Takes a bidder's best offer.
    #[inline]
    pub fn add(&mut self, offer: Offer, bidders: &[Contender]) {
        if self.rules.takes_part(&offer, bidders) {
            self.kept.push((self.merit(&offer, bidders), offer));
            // The sooner the floor rises, the fewer bidders are looked at.
            if self.kept.len().saturating_sub(self.depth) > self.depth / 4 {
                self.shake(bidders);
            }
        }
    }

    fn shake(&mut self, bidders: &[Contender]) {
        let (_, last, _) =
            self.kept.select_nth_unstable_by(self.depth - 1, |a, b| order(a, b, bidders));
        self.floor = Some(last.0);
        self.kept.truncate(self.depth);
    }

    /// Ends the query, puts the best first, and says what was left out.
    ///
    /// If the auctions need to know only `ranks` of the offers, it also leaves out those that are
    /// so far behind that they are unlikely to matter in one batch.
    pub fn finish(&mut self, ranks: Option<usize>, bidders: &[Contender]) -> LeftOut {
        if self.kept.len() > self.depth {
            self.shake(bidders);
        }
        self.kept.sort_unstable_by(|a, b| order(a, b, bidders));
        let ranks = ranks.filter(|ranks| *ranks < self.kept.len() && !self.rules.uses_ladder());
        match ranks.and_then(|ranks| self.thin(ranks, bidders)) {
            Some(figure) => LeftOut::UpTo(figure),
            None if self.floor.is_some() => LeftOut::AfterLast,
            None => LeftOut::Nothing,
        }
    }

    fn thin(&mut self, ranks: usize, bidders: &[Contender]) -> Option<f64> {
        let mut bar = f64::INFINITY;
        for (_, offer) in &self.kept[..ranks] {
            // The depth is a fair measure of how often the query comes.
            let mut worn = bidders[offer.contender].clone();
            let wins = offer.expected().get().saturating_mul(self.depth as i64);
            let spend = Micros::clamped(wins.saturating_add(worn.purse.budget().get() / BATCHES));
            self.rules.policy().pay(&mut worn, spend);
            let score = self.rules.policy().score(offer.expected(), offer.planned, &worn);
            bar = bar.min(worn.purse.covers(offer.bid).then_some(score.leading())?);
        }
        let close = self.kept.partition_point(|(score, _)| score.leading() >= bar);
        let best_left_out = self.kept.get(close)?.0.leading();
        self.kept.truncate(close);
        Some(best_left_out)
    }

    pub fn offers(&self) -> impl ExactSizeIterator<Item = Offer> {
        self.kept.iter().map(|(_, offer)| *offer)
    }
}

#[inline]
pub(crate) fn order(a: &(Score, Offer), b: &(Score, Offer), bidders: &[Contender]) -> Ordering {
    b.0.cmp(&a.0).then_with(|| tie_order(&a.1, &b.1, bidders))
}
