//! The rule for any request, one at a time: candidates, labels, targeting, caps, wallets and several slots.
//! It reads every bid for every request, and knows only exact keywords and one-word broad ones.

use std::cmp::Reverse;
use std::collections::HashMap;

use allot_api::v1::{AllocateRequest, Bid, MatchType, Placement, Policy, Pricing};

use super::{Bidder, MILLION};

pub struct Seller {
    /// Its `rate` says only whether it pays per click, and its `bids` are not read.
    pub bidder: Bidder,
    /// With the rates that are in force.
    pub bids: Vec<Bid>,
    pub targeting: Vec<String>,
    pub is_scheduled: bool,
    pub cap: Option<usize>,
    pub max_slots: usize,
    /// A position among the wallets.
    pub wallet: Option<usize>,
    /// Placements by user.
    pub seen: HashMap<String, usize>,
}

#[derive(Clone, Copy)]
struct Offer<'a> {
    seller: usize,
    bid: &'a Bid,
    place: usize,
    rate: i64,
    quality: i64,
    is_candidate: bool,
    expected: i64,
}

fn up(numerator: i128, denominator: i128) -> i64 {
    ((numerator + denominator - 1) / denominator) as i64
}

fn or_million(ppm: u32) -> i64 {
    if ppm == 0 { MILLION } else { ppm.into() }
}

fn times(amount: i64, quality: i64) -> f64 {
    if quality == MILLION { amount as f64 } else { amount as f64 * quality as f64 / 1e6 }
}

fn matches(bid: &Bid, request: &AllocateRequest) -> bool {
    match bid.match_type() {
        MatchType::Candidate => request.candidates.iter().any(|it| it.ad_id == bid.ad_id),
        MatchType::Label => request.labels.contains(&bid.keyword),
        MatchType::Broad => request.query.split(' ').any(|word| word == bid.keyword),
        _ => request.query == bid.keyword,
    }
}

impl Seller {
    fn is_targeted(&self, labels: &[String]) -> bool {
        self.targeting.iter().all(|label| match label.strip_prefix('-') {
            Some(unwanted) => !labels.iter().any(|it| it == unwanted),
            None => {
                let has_key = |it: &&String| it.split(':').next() == label.split(':').next();
                labels.iter().filter(has_key).any(|it| self.targeting.contains(it))
            }
        })
    }

    fn slots_for(&self, user: &str) -> usize {
        let cap = self.cap.filter(|_| !user.is_empty());
        cap.map_or(usize::MAX, |cap| cap - self.seen.get(user).unwrap_or(&0)).min(self.max_slots)
    }

    fn covers(&self, amount: i64, wallets: &[i64]) -> bool {
        amount.max(1) <= self.wallet.map_or(i64::MAX, |at| wallets[at]).min(self.bidder.left())
    }

    fn least_price(&self, request: &AllocateRequest) -> i64 {
        self.bidder.rate.map_or(0, |_| request.click_reserve_micros)
    }

    /// Its best bid on each candidate, and on as many other ads as it may fill slots.
    fn offers(&self, seller: usize, request: &AllocateRequest) -> Vec<Offer<'_>> {
        let is_blocked = |bid: &Bid| {
            let blocks = |it: &&Bid| it.negative && (it.ad_id.is_empty() || it.ad_id == bid.ad_id);
            self.bids.iter().filter(blocks).any(|it| matches(it, request))
        };
        let matching = self.bids.iter().enumerate().filter(|(_, bid)| matches(bid, request));
        let offers =
            matching.filter(|(_, bid)| !bid.negative && !is_blocked(bid)).map(|(place, bid)| {
                let candidate = request.candidates.iter().find(|it| it.ad_id == bid.ad_id);
                let rate = candidate
                    .map(|it| it.click_rate_ppm)
                    .filter(|it| *it > 0)
                    .unwrap_or(bid.click_rate_ppm);
                let rate = self.bidder.rate.map_or(MILLION, |_| or_million(rate));
                let quality = or_million(candidate.map_or(0, |it| it.quality_ppm));
                let expected = up((bid.bid_micros * rate).into(), MILLION.into());
                Offer {
                    seller,
                    bid,
                    place,
                    rate,
                    quality,
                    is_candidate: candidate.is_some(),
                    expected,
                }
            });
        let amounts = self.least_price(request).max(1)..=self.bidder.budget;
        let mut offers: Vec<_> = offers
            .filter(|it| {
                amounts.contains(&it.bid.bid_micros) && it.expected >= request.reserve_micros
            })
            .collect();
        offers.sort_by_key(|it| Reverse(it.expected));
        let (mut ads, mut others) = (Vec::new(), 0);
        offers.retain(|it| {
            let is_best = !ads.contains(&&it.bid.ad_id);
            ads.push(&it.bid.ad_id);
            others += usize::from(is_best && !it.is_candidate);
            is_best && (it.is_candidate || !request.candidates_only && others <= self.max_slots)
        });
        offers
    }
}

/// Each offer that its bidder can pay, best first, with what that must have left.
fn ranked<'a>(
    (sellers, wallets): (&'a [Seller], &[i64]),
    (policy, pricing): (Policy, Pricing),
    request: &AllocateRequest,
) -> Vec<(Offer<'a>, i64)> {
    let takes_part = |it: &Seller| {
        it.is_scheduled && it.is_targeted(&request.labels) && it.slots_for(&request.user_id) > 0
    };
    let mut ladder: Vec<_> = (sellers.iter().enumerate().filter(|it| takes_part(it.1)))
        .flat_map(|(at, seller)| seller.offers(at, request))
        .filter(|it| {
            pricing == Pricing::NextBid || sellers[it.seller].covers(it.bid.bid_micros, wallets)
        })
        .collect();
    ladder.sort_by_key(|it| (Reverse(it.expected), it.seller, it.place));
    let mut ranked = Vec::new();
    for (rung, offer) in ladder.iter().enumerate() {
        let (bidder, is_ladder) = (
            &sellers[offer.seller].bidder,
            matches!(pricing, Pricing::NextBid | Pricing::NextAliveBid),
        );
        let below = ladder[rung..]
            .iter()
            .find(|it| it.seller != offer.seller)
            .map_or(request.reserve_micros, |it| it.expected);
        let amount = if is_ladder { below } else { offer.expected };
        let cover =
            if is_ladder { price(sellers, offer, below, request) } else { offer.bid.bid_micros };
        if !sellers[offer.seller].covers(cover, wallets) {
            continue;
        }
        let (score, merit) = match policy {
            Policy::Balance => {
                ((0.0, times(bidder.left(), offer.quality) as i64), offer.quality as f64)
            }
            Policy::Naive => {
                ((times(amount, offer.quality), bidder.left()), times(amount, offer.quality))
            }
            _ => (
                (times(amount, offer.quality) * bidder.discount(policy), 0),
                times(amount, offer.quality),
            ),
        };
        ranked.push((
            (score, Reverse(offer.seller), if is_ladder { 0.0 } else { merit }),
            *offer,
            cover,
        ));
    }
    ranked.sort_by(|a, b| b.0.partial_cmp(&a.0).expect("scores are numbers"));
    ranked.into_iter().map(|(_, offer, cover)| (offer, cover)).collect()
}

fn price(
    sellers: &[Seller],
    offer: &Offer<'_>,
    per_placement: i64,
    request: &AllocateRequest,
) -> i64 {
    let price = up(i128::from(per_placement) * i128::from(MILLION), offer.rate.into());
    price.min(offer.bid.bid_micros).max(sellers[offer.seller].least_price(request))
}

/// Charges the winners. `wallets` has what each has left. The placements have no tokens and no billing.
pub fn allocate(
    (sellers, wallets): (&mut [Seller], &mut [i64]),
    rules @ (policy, pricing): (Policy, Pricing),
    request: &AllocateRequest,
) -> Vec<Placement> {
    sellers.sort_by_key(|it| (it.bidder.id.len(), it.bidder.id.clone()));
    let (ranked, mut won, mut placements) =
        (ranked((sellers, wallets), rules, request), Vec::<(Offer<'_>, i64)>::new(), Vec::new());
    for slot in 0..request.slots.max(1) as usize {
        let mut fitting = ranked.iter().filter(|(offer, cover)| {
            let (seller, own) =
                (&sellers[offer.seller], won.iter().filter(|it| it.0.seller == offer.seller));
            let has_slot = |it: &(Offer<'_>, i64)| {
                it.0.bid.ad_id == offer.bid.ad_id
                    && (offer.is_candidate || it.0.seller == offer.seller)
            };
            let sharing = won.iter().filter(|it| sellers[it.0.seller].wallet == seller.wallet);
            let from_wallet = sharing.map(|it| it.1).sum::<i64>() + cover.max(&1);
            seller.wallet.is_none_or(|at| from_wallet <= wallets[at])
                && own.clone().count() < seller.slots_for(&request.user_id)
                && own.map(|it| it.1).sum::<i64>() + cover.max(&1) <= seller.bidder.left()
                && !won.iter().any(has_slot)
        });
        let Some(&(offer, cover)) = fitting.next() else { break };
        let (bidder, mut price_micros) = (&sellers[offer.seller].bidder, cover);
        if pricing == Pricing::Gsp {
            let to_match =
                fitting.find(|it| it.0.seller != offer.seller).map_or(0, |(rival, _)| {
                    let amount =
                        rival.expected as f64 * rival.quality as f64 / offer.quality as f64;
                    (amount
                        * (sellers[rival.seller].bidder.discount(policy) / bidder.discount(policy)))
                    .ceil() as i64
                });
            price_micros = price(sellers, &offer, to_match.max(request.reserve_micros), request);
        }
        let weight = request
            .slot_weights_ppm
            .iter()
            .take(slot + 1)
            .next_back()
            .filter(|_| bidder.rate.is_some());
        let share = i128::from(offer.rate) * i128::from(or_million(*weight.unwrap_or(&0)));
        placements.push(Placement {
            bidder_id: bidder.id.clone(),
            ad_id: offer.bid.ad_id.clone(),
            keyword: offer.bid.keyword.clone(),
            price_micros,
            expected_micros: up(i128::from(price_micros) * share, (MILLION * MILLION).into()),
            ..Placement::default()
        });
        won.push((offer, cover));
    }
    for placement in &placements {
        let seller =
            sellers.iter_mut().find(|it| it.bidder.id == placement.bidder_id).expect("it won");
        seller.bidder.spent += placement.expected_micros;
        seller.wallet.iter().for_each(|at| wallets[*at] -= placement.expected_micros);
        *seller.seen.entry(request.user_id.clone()).or_default() += 1;
    }
    placements
}
