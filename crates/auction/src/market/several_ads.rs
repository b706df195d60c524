//! Runs an auction in which one winner can keep out another: a bidder has several offers, or several
//! bidders have the same ad or the same wallet.
//!
//! Slots go to the best offers in turn. An offer is passed over if its ad is a candidate that has a
//! slot already, if its bidder has all the slots that it may have or can pay for, or if its wallet
//! cannot cover it beside the slots above. No offer sets the price of another of its own bidder.

use foldhash::{HashMap, HashSet};

use super::offers::AuctionOffers;
use super::{Auction, Award, Market, Prices, Unproven, placements_of, seen_by};
use crate::{Micros, Pricing, ScoredOffer};

/// What one bidder has won in this auction.
#[derive(Clone, Copy, Default)]
struct Won {
    slots: u32,
    covers: Micros,
    expected: Micros,
}

#[derive(Default)]
struct Taken<'a> {
    by_contender: HashMap<usize, Won>,
    /// The covers of each wallet's winners.
    by_wallet: HashMap<usize, Micros>,
    candidates: HashSet<&'a str>,
}

impl Market {
    pub(super) fn fill_with_several_ads(
        &mut self,
        auction: Auction<'_>,
        awards: &mut Vec<Award>,
    ) -> Result<Prices, Unproven> {
        let (mut ranked, seen) =
            (std::mem::take(&mut self.ranked), seen_by(&self.seen, auction.user));
        let offers =
            AuctionOffers::new(self.rules, &self.bidders, &self.offers, &self.lists, auction, seen);
        let (is_whole, mut steps) = offers.rank_all(&mut ranked);
        let is_gsp = self.rules.pricing() == Pricing::Gsp;
        let (first, mut taken, mut is_proven) = (awards.len(), Taken::default(), false);
        for (at, winner) in ranked.iter().enumerate() {
            let contender = winner.offer.contender;
            if !self.fits(winner, &taken, auction, seen) {
                continue;
            }
            let is_rival = |it: &&ScoredOffer| {
                steps += 4;
                it.offer.contender != contender && self.fits(it, &taken, auction, seen)
            };
            let rival = is_gsp.then(|| ranked[at + 1..].iter().find(is_rival)).flatten();
            if is_gsp && rival.is_none() && !is_whole {
                break;
            }
            let above = auction
                .placed
                .iter()
                .filter(|it| it.award.is_none_or(|it| it.score >= winner.score));
            let award = self.award(winner, rival, awards.len() - first + above.count(), auction);
            if let Some(wallet) = self.wallets.of(contender) {
                let covers = taken.by_wallet.entry(wallet).or_default();
                *covers = covers.plus(award.cover);
            }
            let won = taken.by_contender.entry(contender).or_default();
            won.covers = won.covers.plus(award.cover);
            // Its earlier slots will have been paid for when a shard checks this one.
            awards.push(Award { cover: won.covers.minus(won.expected), ..award });
            (won.slots, won.expected) = (won.slots + 1, won.expected.plus(award.expected()));
            taken
                .candidates
                .extend(winner.offer.is_candidate.then(|| self.names.get(winner.offer.ad)));
            is_proven = awards.len() - first >= auction.slots;
            if is_proven {
                break;
            }
        }
        drop(taken);
        (self.ranked, self.steps) = (ranked, self.steps + 4 * steps);
        if !is_proven && !is_whole {
            awards.truncate(first);
            return Err(Unproven);
        }
        let keeps_prices = auction.placed.is_empty() || self.rules.pricing() == Pricing::First;
        Ok(if keeps_prices { Prices::Consistent } else { Prices::Stale })
    }

    fn fits(
        &self,
        scored: &ScoredOffer,
        taken: &Taken<'_>,
        auction: Auction<'_>,
        seen: &[(usize, u32)],
    ) -> bool {
        let (offer, bidder) = (&scored.offer, &self.bidders[scored.offer.contender]);
        let won = taken.by_contender.get(&offer.contender).copied().unwrap_or_default();
        let (ad, placed) = (self.names.get(offer.ad), || auction.placed.iter());
        let slots = won.slots + placed().filter(|it| it.bidder == bidder.id).count() as u32;
        let is_capped = auction.user != 0
            && bidder.terms.cap > 0
            && placements_of(seen, offer.contender) + won.slots >= bidder.terms.cap.into();
        let has_slot = offer.is_candidate && taken.candidates.contains(ad)
            || placed().any(|it| it.ad == ad && (offer.is_candidate || it.bidder == bidder.id));
        let wallet_covers = self.wallets.of(offer.contender).is_none_or(|wallet| {
            let covers = taken.by_wallet.get(&wallet).copied().unwrap_or_default();
            self.wallets.left(wallet) >= covers.plus(scored.cover.max(Micros::ONE))
        });
        let mut funds = bidder.funds;
        funds.pay(won.expected);
        slots <= bidder.terms.more_slots.into()
            && !is_capped
            && !has_slot
            && wallet_covers
            && funds.covers(won.covers.minus(won.expected).plus(scored.cover.max(Micros::ONE)))
    }
}
