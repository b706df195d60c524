//! The rule, one query at a time, sharing no code with the cluster.

pub mod listings;

use allot_api::v1::{PlannedQuery, PlannedShare, Policy, Pricing, UpdateSettingsRequest};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const MILLION: i64 = 1_000_000;
const SLABS: u32 = 4;
const REPRESENTATIVES: u32 = 3;
const RANKING_SEED: u64 = 9;
const TRUST: u32 = 3;

/// The settings under which a cluster follows the model.
pub fn settings((policy, pricing): (Policy, Pricing)) -> UpdateSettingsRequest {
    UpdateSettingsRequest {
        policy: policy.into(),
        pricing: pricing.into(),
        slabs: Some(SLABS),
        representatives: Some(REPRESENTATIVES),
        ranking_seed: Some(RANKING_SEED),
        trust_percent: Some(TRUST * 100),
        ..Default::default()
    }
}

#[derive(Clone, Debug)]
pub struct Bidder {
    pub id: String,
    pub budget: i64,
    pub spent: i64,
    /// Clicks per million placements, if it pays per click.
    pub rate: Option<i64>,
    /// By keyword number; 0 is no bid.
    pub bids: Vec<i64>,
    /// By keyword number: whether the plan gives it the query.
    pub planned: Vec<bool>,
    pub weight: f64,
}

impl Bidder {
    fn discount(&self, policy: Policy) -> f64 {
        let psi = |used: f64| 1.0 - (used - 1.0).exp();
        let used = self.spent as f64 / self.budget as f64;
        let part = |parts: u32| self.spent * i64::from(parts) / self.budget;
        match policy {
            Policy::Msvv => psi(used),
            Policy::Slabs => psi((part(SLABS) + 1) as f64 / f64::from(SLABS)),
            Policy::Ranking => psi(self.positions()[part(REPRESENTATIVES) as usize]),
            Policy::Adaptive => psi(0.0).min(self.weight * psi(used)),
            Policy::Forecast => 1.0 - (f64::from(TRUST) * (used - 1.0)).exp(),
            _ => 1.0,
        }
    }

    /// Where its representatives stand, best first.
    fn positions(&self) -> Vec<f64> {
        let seed = xxh3_64_with_seed(self.id.as_bytes(), RANKING_SEED);
        let draw = |number: u32| xxh3_64_with_seed(&number.to_le_bytes(), seed) >> 32;
        let mut draws: Vec<_> = (0..REPRESENTATIVES).map(draw).collect();
        draws.sort_unstable();
        draws.into_iter().map(|draw| draw as f64 / 2_f64.powi(32)).collect()
    }

    fn left(&self) -> i64 {
        self.budget - self.spent
    }

    fn per_placement(&self, price: i64) -> i64 {
        (price * self.rate.unwrap_or(MILLION) + MILLION - 1) / MILLION
    }

    fn price(&self, per_placement: i64, keyword: usize) -> i64 {
        let rate = self.rate.unwrap_or(MILLION);
        ((per_placement * MILLION + rate - 1) / rate).min(self.bids[keyword])
    }
}

/// Charges the winners, and gives their ids and prices.
pub fn allocate(
    bidders: &mut [Bidder],
    (policy, pricing): (Policy, Pricing),
    (keyword, slots, reserve): (usize, usize, i64),
) -> Vec<(String, i64)> {
    bidders.sort_by(|a, b| (a.id.len(), &a.id).cmp(&(b.id.len(), &b.id)));
    let expected = |bidder: &Bidder| bidder.per_placement(bidder.bids[keyword]);
    let mut ladder: Vec<_> = (bidders.iter().enumerate())
        .filter(|(_, it)| (1..=it.budget).contains(&it.bids[keyword]) && expected(it) >= reserve)
        .filter(|(_, it)| pricing == Pricing::NextBid || it.bids[keyword] <= it.left())
        .collect();
    ladder.sort_by_key(|(_, bidder)| -expected(bidder));

    let mut ranked = Vec::new();
    for (rung, &(at, bidder)) in ladder.iter().enumerate() {
        let below = ladder.get(rung + 1).map_or(reserve, |(_, next)| expected(next));
        let (amount, price) = match pricing {
            Pricing::NextBid | Pricing::NextAliveBid => (below, bidder.price(below, keyword)),
            _ => (expected(bidder), bidder.bids[keyword]),
        };
        if bidder.left() < price.max(1) {
            continue;
        }
        let discounted = amount as f64 * bidder.discount(policy);
        let score = match policy {
            Policy::Forecast if bidder.planned[keyword] => (discounted * f64::from(TRUST), 0),
            Policy::Balance => (0.0, bidder.left()),
            Policy::Naive => (amount as f64, bidder.left()),
            _ => (discounted, 0),
        };
        ranked.push((score, at, price));
    }
    ranked.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap().then(a.1.cmp(&b.1)));

    let mut winners = Vec::new();
    for (slot, &(_, at, mut price)) in ranked.iter().enumerate().take(slots) {
        if pricing == Pricing::Gsp {
            let to_match = ranked.get(slot + 1).map_or(0, |&(_, rival, _)| {
                let handicap = bidders[rival].discount(policy) / bidders[at].discount(policy);
                (expected(&bidders[rival]) as f64 * handicap).ceil() as i64
            });
            price = bidders[at].price(to_match.max(reserve), keyword);
        }
        winners.push((at, price));
    }
    let charge = |(at, price): (usize, i64)| {
        bidders[at].spent += bidders[at].per_placement(price);
        (bidders[at].id.clone(), price)
    };
    winners.into_iter().map(charge).collect()
}

/// Whole shares, so that the plan's bidders are the same in every interval.
pub fn planned(query: String, bidders: &[Bidder], keyword: usize) -> PlannedQuery {
    let planned = bidders.iter().filter(|bidder| bidder.planned[keyword]);
    let shares = planned.map(|it| PlannedShare { bidder_id: it.id.clone(), share_ppm: 1_000_000 });
    PlannedQuery { query, shares: shares.collect() }
}
