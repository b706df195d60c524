//! How bidders are ranked.

use std::cmp::Ordering;

use super::representatives::best_position;
use crate::{BidderId, Contender, Fraction, Funds, Micros, Weight};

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
    /// Section 3: the discount moves in `count` steps.
    Slabs { count: u32 },
    /// Section 8: the bid, discounted by the place of the bidder's best representative with money.
    Ranking { seed: u64, representatives: u32 },
    /// Section 8: `Msvv`, times a [`Weight`] that steers each bidder towards its fair share.
    Adaptive,
    /// After Mahdian, Nazerzadeh and Saberi: a plan's bidder counts α times, which is the trust.
    Forecast { trust_percent: u32 },
}

/// The paper's trade-off function of the share of a budget that is spent.
pub fn psi(used: f64) -> f64 {
    1.0 - (used - 1.0).exp()
}

impl Policy {
    /// What a bidder's bids are multiplied by. It never rises as money is spent.
    fn discount(self, id: &BidderId, funds: &Funds, weight: Weight) -> f64 {
        match self {
            Self::Msvv => funds.psi(),
            Self::Greedy | Self::Balance | Self::Naive => 1.0,
            Self::Slabs { count } => psi(f64::from(funds.part(count) + 1) / f64::from(count)),
            Self::Ranking { seed, representatives } => {
                psi(best_position(id, seed, representatives, funds.part(representatives)))
            }
            // A weight is set to fit under this cap, but a lapsed hold or a raise can lift ψ.
            Self::Adaptive => (weight.get() * funds.psi()).min(psi(0.0)),
            Self::Forecast { .. } => 1.0 - (self.trust() * (funds.used() - 1.0)).exp(),
        }
    }

    /// The highest score wins. `planned` says that the plan gives this query to this bidder.
    ///
    /// Batching depends on two properties: a score never rises as money is spent, and never
    /// falls as `amount` rises.
    #[inline]
    pub fn score(self, amount: Micros, planned: bool, bidder: &Contender) -> Score {
        self.score_at_quality(amount, Fraction::ONE, planned, bidder)
    }

    /// The same, multiplied by a candidate's quality.
    #[inline]
    pub(crate) fn score_at_quality(
        self,
        amount: Micros,
        quality: Fraction,
        planned: bool,
        bidder: &Contender,
    ) -> Score {
        let (discounted, left) = (quality.of(amount) * bidder.discount, bidder.funds.left());
        match self {
            Self::Balance if quality == Fraction::ONE => Score(0.0, left),
            Self::Balance => Score(0.0, Micros::clamped(quality.of(left) as i64).min(left)),
            Self::Naive => Score(discounted, left),
            _ if planned => Score(discounted * self.trust(), Micros::ZERO),
            _ => Score(discounted, Micros::ZERO),
        }
    }

    /// A score that no bidder passes with `amount`.
    #[inline]
    pub(crate) fn ceiling(self, amount: Micros) -> Score {
        let amount = amount.get() as f64;
        match self {
            Self::Balance => Score(0.0, Micros::MAX),
            Self::Naive => Score(amount, Micros::MAX),
            Self::Greedy | Self::Forecast { .. } => Score(amount * self.trust(), Micros::ZERO),
            Self::Msvv | Self::Slabs { .. } | Self::Ranking { .. } | Self::Adaptive => {
                Score(amount * psi(0.0), Micros::ZERO)
            }
        }
    }

    /// A [leading part](Score::leading) that no bidder with this discount passes with `amount`.
    #[inline]
    pub(crate) fn ceiling_at(self, amount: Micros, discount: f64) -> f64 {
        amount.get() as f64 * discount * self.trust()
    }

    /// What it costs to work out a discount, against reading one.
    pub fn discount_steps(self) -> usize {
        match self {
            Self::Ranking { representatives, .. } => 16 + 4 * representatives as usize,
            _ => 16,
        }
    }

    #[inline]
    fn trust(self) -> f64 {
        match self {
            Self::Forecast { trust_percent } => f64::from(trust_percent) / 100.0,
            _ => 1.0,
        }
    }

    /// A bidder as this policy sees it.
    pub fn contender(self, id: BidderId, funds: Funds, weight: Weight) -> Contender {
        Contender {
            discount: self.discount(&id, &funds, weight),
            id,
            funds,
            weight,
            terms: Default::default(),
            wallet: None,
        }
    }

    pub(crate) fn pay(self, bidder: &mut Contender, amount: Micros) {
        bidder.funds.pay(amount);
        bidder.discount = self.discount(&bidder.id, &bidder.funds, bidder.weight);
    }

    /// A score as one figure in micros, for people to read.
    pub fn figure(self, score: Score) -> f64 {
        if self == Self::Balance { score.1.get() as f64 } else { score.0 }
    }
}

/// What a policy makes of an offer. The second part decides only between equal first parts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Score(f64, Micros);

impl Score {
    /// The part that is compared first.
    pub fn leading(self) -> f64 {
        self.0
    }

    /// Ranks by an amount alone.
    pub(crate) fn of_amount(amount: Micros) -> Self {
        Self(0.0, amount)
    }

    /// Above every score with this leading part, and below every score with a higher one.
    pub(crate) fn just_above(leading: f64) -> Self {
        Self(leading, Micros::MAX)
    }

    /// The inverse of [`Score::of_amount`].
    pub(crate) fn amount(self) -> Micros {
        self.1
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_score_rises_with_spend_or_passes_the_ceiling() {
        let policies = [
            Policy::Msvv,
            Policy::Greedy,
            Policy::Balance,
            Policy::Naive,
            Policy::Slabs { count: 7 },
            Policy::Ranking { seed: 3, representatives: 1 },
            Policy::Ranking { seed: 4, representatives: 20 },
            Policy::Adaptive,
            Policy::Forecast { trust_percent: 500 },
        ];
        let (budget, bid) = (Micros::clamped(1000), Micros::clamped(9));
        for policy in policies {
            for (ppm, planned) in [(0, false), (20_000, true), (u32::MAX, true)] {
                let funds = Funds::new(budget, Micros::ZERO, budget);
                let mut bidder = policy.contender("a".into(), funds, Weight::from_ppm(ppm));
                let mut before = policy.ceiling(bid);
                while bidder.funds.covers(bid) {
                    let score = policy.score(bid, planned, &bidder);
                    assert!(score <= before, "{policy:?} at {:?}", bidder.funds);
                    assert!(score.leading() <= policy.ceiling_at(bid, bidder.discount));
                    before = score;
                    policy.pay(&mut bidder, bid);
                }
            }
        }
    }
}
