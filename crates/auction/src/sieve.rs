//! Keeps one shard's best few offers on a query, and tells which bids need not be looked at.

use crate::pricing::tie_order;
use crate::{Contender, Micros, Offer, Rules, Score};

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
            if self.kept.len() / 2 >= self.depth {
                self.shake(bidders);
            }
        }
    }

    fn shake(&mut self, bidders: &[Contender]) {
        let (_, last, _) = self.kept.select_nth_unstable_by(self.depth - 1, |a, b| {
            b.0.cmp(&a.0).then_with(|| tie_order(&a.1, &b.1, bidders))
        });
        self.floor = Some(last.0);
        self.kept.truncate(self.depth);
    }

    /// The offers kept, and whether any were left out. If so, the worst kept is last.
    pub fn finish(
        &mut self,
        bidders: &[Contender],
    ) -> (impl ExactSizeIterator<Item = Offer> + use<'_>, bool) {
        if self.kept.len() > self.depth {
            self.shake(bidders);
        }
        (self.kept.iter().map(|(_, offer)| *offer), self.floor.is_some())
    }
}
