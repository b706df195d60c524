//! Fills a slot again after its charge was refused, beside the query's slots that were charged.
//!
//! Those keep the scores that they won with, so the new winners are ranked and priced among them.
//! Their own prices cannot change any more. If this auction would price one differently, the answer
//! is no longer that of one auction, and the caller is told.

use super::offers::AuctionOffers;
use super::{Auction, Award, Market, Prices};
use crate::ranking::order;
use crate::{BidderId, Contender, Offer, Pricing, ScoredOffer};

/// A slot that has been charged, or may have been.
#[derive(Clone, Debug)]
pub struct Placed {
    pub bidder: BidderId,
    pub ad: String,
    /// Not known if another router ran the auction.
    pub award: Option<Award>,
}

impl Market {
    /// Call with the best offers that are not placed in `self.ranked`.
    pub(super) fn refill(&mut self, auction: Auction<'_>, awards: &mut Vec<Award>) -> Prices {
        let listed = self.bidders.len();
        let mut consistent = auction.placed.iter().all(|placed| match &placed.award {
            Some(award) => {
                !self.rules.uses_ladder() || self.keeps_its_price(auction, placed, award)
            }
            None => false,
        });

        let mut prices = Vec::new();
        for Placed { bidder, award, .. } in auction.placed {
            let Some(Award { offer, price, cover, score, discount, .. }) = *award else { continue };
            let offer = Offer { contender: self.bidders.len(), ..offer };
            let terms = award.map(|it| it.terms).unwrap_or_default();
            self.bidders.push(Contender {
                id: bidder.clone(),
                discount,
                terms,
                ..Contender::default()
            });
            self.ranked.push(ScoredOffer { offer, score, cover });
            prices.push(price);
        }
        self.ranked.sort_by(|a, b| order(a.rank(), b.rank(), &self.bidders));
        let mut open = auction.slots;
        for rank in 0..self.ranked.len() {
            let award = self.award(&self.ranked[rank], self.ranked.get(rank + 1), rank, auction);
            match award.offer.contender.checked_sub(listed) {
                Some(at) => {
                    consistent &= self.rules.pricing() != Pricing::Gsp || award.price == prices[at];
                }
                None if open > 0 => {
                    awards.push(award);
                    open -= 1;
                }
                None => {}
            }
        }
        self.bidders.truncate(listed);
        if consistent { Prices::Consistent } else { Prices::Stale }
    }

    fn keeps_its_price(&self, auction: Auction<'_>, placed: &Placed, award: &Award) -> bool {
        let offers =
            AuctionOffers::new(self.rules, &self.bidders, &self.offers, &self.lists, auction, &[]);
        let own =
            offers.ladder().find(|(offer, _)| self.bidders[offer.contender].id == placed.bidder);
        own.is_some_and(|(offer, below)| {
            auction.reserves.raised(offer.price_for(below), &self.bidders[offer.contender])
                == award.price
        })
    }
}
