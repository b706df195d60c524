//! Who is eligible, what each is ranked by, and what each would pay.

use crate::{ClickRate, Contender, Micros, Policy, Score};

/// What a winner pays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pricing {
    /// Its bid.
    #[default]
    First,
    /// The bid below its own among all bids on the query.
    NextBid,
    /// The bid below its own among the bidders that can still pay theirs.
    NextAliveBid,
    /// The least bid that would have kept its slot.
    Gsp,
}

/// One bidder's best bid among some keywords.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// A position in the list of contenders that goes with the offer.
    pub contender: usize,
    /// Per click under click billing, otherwise per placement.
    pub bid: Micros,
    pub rate: ClickRate,
    /// The caller's number for the ad.
    pub ad: u32,
    /// The bid's place in its bidder's list. Of one bidder's equal bids, the first counts.
    pub place: u32,
    /// The plan of `forecast` gives the query to this bidder.
    pub planned: bool,
}

impl Offer {
    /// The bid per placement, which is what offers are compared by.
    #[inline]
    pub fn expected(&self) -> Micros {
        self.rate.per_placement(self.bid)
    }

    /// Whether this counts in place of another offer of the same bidder.
    pub(crate) fn supersedes(&self, other: &Self) -> bool {
        (self.expected(), other.place) > (other.expected(), self.place)
    }

    /// An amount per placement in the unit of the bid, and never above it.
    pub(crate) fn price_for(&self, per_placement: Micros) -> Micros {
        self.rate.per_click(per_placement).min(self.bid)
    }
}

/// An eligible offer.
#[derive(Clone, Copy, Debug)]
pub struct ScoredOffer {
    pub offer: Offer,
    pub score: Score,
    /// What its bidder must have left. That is also its price, except under `gsp`.
    pub cover: Micros,
}

/// A policy and a pricing that mean something together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    policy: Policy,
    pricing: Pricing,
}

/// The policy and the pricing mean nothing together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mismatch {
    #[error(
        "gsp pricing needs a score that is proportional to the bid: \
         use it with msvv, greedy, ranking or adaptive"
    )]
    NotProportional,
    #[error("the forecast policy follows a plan made for first prices: use it with first pricing")]
    PlanIsForFirstPrices,
}

impl Rules {
    pub fn new(policy: Policy, pricing: Pricing) -> Result<Self, Mismatch> {
        match (policy, pricing) {
            // In its last slab, a bidder's score is zero whatever it bids.
            (Policy::Balance | Policy::Naive | Policy::Slabs { .. }, Pricing::Gsp) => {
                Err(Mismatch::NotProportional)
            }
            (Policy::Forecast { .. }, _) if pricing != Pricing::First => {
                Err(Mismatch::PlanIsForFirstPrices)
            }
            _ => Ok(Self { policy, pricing }),
        }
    }

    pub fn policy(self) -> Policy {
        self.policy
    }

    pub(crate) fn pricing(self) -> Pricing {
        self.pricing
    }

    /// Whether prices come from the ladder of raw bids.
    pub fn uses_ladder(self) -> bool {
        matches!(self.pricing, Pricing::NextBid | Pricing::NextAliveBid)
    }

    /// How many ranks must be known to fill and price `slots`.
    pub fn ranks_needed(self, slots: usize) -> usize {
        slots + usize::from(self.pricing != Pricing::First)
    }

    /// Whether the offer can win or set a price. One that cannot stays so as money is spent.
    #[inline]
    pub fn takes_part(self, offer: &Offer, bidders: &[Contender]) -> bool {
        self.pricing == Pricing::NextBid || bidders[offer.contender].funds.covers(offer.bid)
    }

    #[inline]
    pub fn at_own_bid(self, offer: &Offer, bidders: &[Contender]) -> ScoredOffer {
        let score = self.policy.score(offer.expected(), offer.planned, &bidders[offer.contender]);
        ScoredOffer { offer: *offer, score, cover: offer.bid }
    }

    /// What lists of offers are sorted by: the score, or the bid where prices come from the ladder.
    #[inline]
    pub(crate) fn sort_key(self, offer: &Offer, bidders: &[Contender]) -> Score {
        match self.uses_ladder() {
            true => Score::of_amount(offer.expected()),
            false => self.at_own_bid(offer, bidders).score,
        }
    }

    /// The offer priced at the bid below it on the ladder, if its bidder can pay that.
    pub(crate) fn at_next_bid(
        self,
        offer: &Offer,
        below: Micros,
        bidders: &[Contender],
    ) -> Option<ScoredOffer> {
        let bidder = &bidders[offer.contender];
        let cover = offer.price_for(below);
        let score = self.policy.score(below, offer.planned, bidder);
        bidder.funds.covers(cover).then_some(ScoredOffer { offer: *offer, score, cover })
    }

    /// What the offer at `rank` pays, given the offers best first.
    pub(crate) fn price(
        self,
        ranked: &[ScoredOffer],
        rank: usize,
        reserve: Micros,
        bidders: &[Contender],
    ) -> Micros {
        let winner = &ranked[rank];
        if self.pricing != Pricing::Gsp {
            return winner.cover;
        }
        let discount = |scored: &ScoredOffer| bidders[scored.offer.contender].discount;
        let to_match = ranked.get(rank + 1).map_or(Micros::ZERO, |rival| match self.policy {
            Policy::Greedy => rival.offer.expected(),
            _ => {
                let handicap = discount(rival) / discount(winner);
                Micros::clamped((rival.offer.expected().get() as f64 * handicap).ceil() as i64)
            }
        });
        winner.offer.price_for(to_match.max(reserve))
    }
}
