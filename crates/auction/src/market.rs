//! The merge: runs a batch's auctions in order on the shards' shortlists.
//!
//! Scoring a whole batch on frozen budgets would herd every query onto one bidder, so the market
//! pays each award from its own copy of the purses before it runs the next auction. It sees only
//! each shard's best few offers. Scores only fall as money is spent, so a winner that still ranks
//! with the last offer listed has beaten all that were left out. When it does not, the auction is
//! reported as unproven, and the caller asks the shards for longer lists.

use crate::podium::Podium;
use crate::{BidderId, Contender, Entrant, Micros, Offer, Rules, Shortlist};

/// One query to decide.
#[derive(Debug)]
pub struct Auction<'a> {
    /// Only offers of at least `reserve`.
    pub shortlist: &'a mut Shortlist,
    pub slots: usize,
    pub reserve: Micros,
    /// Bidders that have a slot for this query already. They stay on the ladder.
    pub placed: &'a [BidderId],
}

/// A slot won.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Award {
    pub offer: Offer,
    /// In the unit of the bid.
    pub price: Micros,
    /// What the bidder had to have left.
    pub cover: Micros,
}

impl Award {
    /// What the showing takes from the budget now.
    pub fn expected(&self) -> Micros {
        self.offer.rate.per_showing(self.price)
    }
}

/// Whether an auction's awards are those that complete lists would give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    Proven,
    /// An offer that was left out might have won or set a price.
    Unproven,
}

/// A working copy of the bidders' purses.
#[derive(Debug)]
pub struct Market {
    rules: Rules,
    bidders: Vec<Contender>,
    ranked: Vec<Entrant>,
}

impl Market {
    pub fn new(rules: Rules, bidders: Vec<Contender>) -> Self {
        Self { rules, bidders, ranked: Vec::new() }
    }

    /// Decides one query, appends its awards best first, and pays for them.
    pub fn run(&mut self, mut auction: Auction<'_>, awards: &mut Vec<Award>) -> Outcome {
        let outcome = self.rank(&mut auction);
        let first = awards.len();
        awards.extend(self.priced(&auction).map(|(entrant, price)| Award {
            offer: entrant.offer,
            price,
            cover: entrant.cover,
        }));
        for award in &awards[first..] {
            self.rules.policy().pay(&mut self.bidders[award.offer.contender], award.expected());
        }
        outcome
    }

    /// The winners of a query with complete lists, and their prices. Pays nothing.
    pub fn preview(&mut self, mut auction: Auction<'_>) -> Vec<(Entrant, Micros)> {
        let outcome = self.rank(&mut auction);
        debug_assert_eq!(outcome, Outcome::Proven);
        self.priced(&auction).collect()
    }

    fn priced(&self, auction: &Auction<'_>) -> impl Iterator<Item = (Entrant, Micros)> {
        (0..auction.slots.min(self.ranked.len())).map(move |rank| {
            let price = self.rules.price(&self.ranked, rank, auction.reserve, &self.bidders);
            (self.ranked[rank], price)
        })
    }

    /// Leaves the best entrants in `self.ranked`, best first.
    fn rank(&mut self, auction: &mut Auction<'_>) -> Outcome {
        let Self { rules, bidders, ranked } = self;
        // On the ladder a price comes from the bid below, not from the rank below.
        let places =
            if rules.uses_ladder() { auction.slots } else { rules.ranks_needed(auction.slots) };
        ranked.clear();
        let podium = Podium { ranked, places: places.max(1), bidders, barred: auction.placed };
        let proven = auction.shortlist.rank(*rules, auction.reserve, podium);
        if proven { Outcome::Proven } else { Outcome::Unproven }
    }
}
