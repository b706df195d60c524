//! Who is eligible, what each is ranked by, and what each would pay.

use std::cmp::Ordering;

use crate::{ClickRate, Contender, Fraction, Micros, Policy, Score};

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

/// The least that a winner pays.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reserves {
    pub per_placement: Micros,
    pub per_click: Micros,
}

impl Reserves {
    /// Raises a price to the least price of a click, if that is what it is.
    pub(crate) fn raised(self, price: Micros, bidder: &Contender) -> Micros {
        if bidder.terms.pays_per_click { price.max(self.per_click) } else { price }
    }
}

/// A bidder's best bid among some keywords, or its best for one ad.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// A position in the list of contenders that goes with the offer.
    pub contender: usize,
    /// Per click under click billing, otherwise per placement.
    pub bid: Micros,
    pub rate: ClickRate,
    /// The caller's numbers for the ad and the keyword. A market takes them for its [names](crate::Names).
    pub ad: u32,
    pub keyword: u32,
    pub quality: Fraction,
    /// The request names the ad.
    pub is_candidate: bool,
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
        let score = self.score(offer, offer.expected(), &bidders[offer.contender]);
        ScoredOffer { offer: *offer, score, cover: offer.bid }
    }

    #[inline]
    pub(crate) fn score(self, offer: &Offer, amount: Micros, bidder: &Contender) -> Score {
        self.policy.score_at_quality(amount, offer.quality, offer.planned, bidder)
    }

    /// The order of one bidder's offers, best first. Their sort keys never go against it, whatever
    /// the bidder spends.
    pub(crate) fn own_order(self, a: &Offer, b: &Offer) -> Ordering {
        let merit = |it: &Offer| match self.policy {
            _ if self.uses_ladder() => 0.0,
            Policy::Balance => it.quality.of(Micros::ONE),
            _ => it.quality.of(it.expected()),
        };
        merit(b).total_cmp(&merit(a)).then((b.expected(), a.place).cmp(&(a.expected(), b.place)))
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
        reserves: Reserves,
        bidders: &[Contender],
    ) -> Option<ScoredOffer> {
        let bidder = &bidders[offer.contender];
        let cover = reserves.raised(offer.price_for(below), bidder);
        let score = self.score(offer, below, bidder);
        bidder.funds.covers(cover).then_some(ScoredOffer { offer: *offer, score, cover })
    }

    /// What a winner pays. `rival` is the offer that would have had its slot.
    #[inline]
    pub(crate) fn price(
        self,
        winner: &ScoredOffer,
        rival: Option<&ScoredOffer>,
        reserves: Reserves,
        bidders: &[Contender],
    ) -> Micros {
        if self.pricing != Pricing::Gsp {
            return winner.cover;
        }
        let (offer, bidder) = (&winner.offer, &bidders[winner.offer.contender]);
        let to_match = rival.map_or(Micros::ZERO, |ScoredOffer { offer: rival, .. }| {
            let amount = match (rival.expected(), rival.quality == offer.quality) {
                (amount, true) if self.policy == Policy::Greedy => return amount,
                (amount, true) => amount.get() as f64,
                (amount, false) => {
                    amount.get() as f64 * f64::from(rival.quality.millionths())
                        / f64::from(offer.quality.millionths())
                }
            };
            let handicap = bidders[rival.contender].discount / bidder.discount;
            Micros::clamped((amount * handicap).ceil() as i64)
        });
        reserves.raised(offer.price_for(to_match.max(reserves.per_placement)), bidder)
    }
}
