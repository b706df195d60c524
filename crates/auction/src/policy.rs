//! How bidders are ranked.

use std::cmp::Ordering;

use crate::{Micros, Purse};

/// The rule that ranks eligible bidders.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Mehta, Saberi, Vazirani and Vazirani: the bid, discounted as the budget is spent.
    #[default]
    Msvv,
    /// The highest bid.
    Greedy,
    /// The most money left.
    Balance,
    /// The highest bid, and among equal bids the most money left.
    Naive,
}

impl Policy {
    /// The highest score wins.
    ///
    /// Batching depends on two properties: a score never rises as money is spent, and never
    /// falls as `amount` rises.
    #[inline]
    pub fn score(self, amount: Micros, purse: &Purse) -> Score {
        let amount = amount.get() as f64;
        match self {
            Self::Msvv => Score(amount * purse.psi(), Micros::ZERO),
            Self::Greedy => Score(amount, Micros::ZERO),
            Self::Balance => Score(0.0, purse.left()),
            Self::Naive => Score(amount, purse.left()),
        }
    }

    /// A score that no bidder passes with `amount`.
    pub(crate) fn ceiling(self, amount: Micros) -> Score {
        self.score(amount, &Purse::new(Micros::MAX, Micros::ZERO, Micros::MAX))
    }

    /// A score as one figure in micros, for people to read.
    pub fn figure(self, score: Score) -> f64 {
        if self == Self::Balance { score.1.get() as f64 } else { score.0 }
    }
}

/// What a policy makes of an offer. The second part decides only between equal first parts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Score(f64, Micros);

impl Eq for Score {}

impl Ord for Score {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0).then(self.1.cmp(&other.1))
    }
}

impl PartialOrd for Score {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
