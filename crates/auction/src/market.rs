//! The merge: runs a batch's auctions in order on the shards' shortlists.
//!
//! Scoring a whole batch on frozen budgets would herd every query onto one bidder, so the market
//! pays each award from its own copy of the purses before it runs the next auction. It sees only
//! each shard's best few offers. Scores only fall as money is spent, so a winner that still ranks
//! with the last offer listed has beaten all that were left out. When it does not, the auction is
//! reported as unproven, and the caller asks the shards for longer lists.

use crate::pricing::{ladder_order, rank_order};
use crate::{BidderId, Contender, Entrant, Micros, Offer, Rules};

/// The offers on one query, from every shard.
#[derive(Clone, Debug, Default)]
pub struct Shortlist {
    offers: Vec<Offer>,
    /// Every offer left out came after this one, as it stood when the lists were made.
    cut: Option<Entrant>,
}

impl Shortlist {
    /// A list with nothing left out.
    pub fn whole(offers: &[Offer], rules: Rules, bidders: &[Contender]) -> Self {
        let mut list = Self::default();
        list.add(offers, false, rules, bidders);
        list
    }

    /// Adds one shard's list, as [`Rules::shortlist`] left it. `bidders` must have the purses
    /// that the shard saw, or fuller ones.
    pub fn add(&mut self, offers: &[Offer], truncated: bool, rules: Rules, bidders: &[Contender]) {
        self.offers.extend_from_slice(offers);
        let last = offers.last().filter(|_| truncated).map(|last| rules.at_own_bid(last, bidders));
        self.cut = self.cut.into_iter().chain(last).min_by(|a, b| {
            if rules.uses_ladder() {
                ladder_order(&a.offer, &b.offer, bidders)
            } else {
                rank_order(a, b, bidders)
            }
        });
        if rules.uses_ladder() {
            self.offers.sort_by(|a, b| ladder_order(a, b, bidders));
        }
    }
}

/// One query to decide.
#[derive(Clone, Copy, Debug)]
pub struct Auction<'a> {
    /// Only offers of at least `reserve`.
    pub shortlist: &'a Shortlist,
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
    pub fn run(&mut self, auction: Auction<'_>, awards: &mut Vec<Award>) -> Outcome {
        let outcome = self.rank(auction);
        let first = awards.len();
        awards.extend(self.priced(auction).map(|(entrant, price)| Award {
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
    pub fn preview(&mut self, auction: Auction<'_>) -> Vec<(Entrant, Micros)> {
        let outcome = self.rank(auction);
        debug_assert_eq!(outcome, Outcome::Proven);
        self.priced(auction).collect()
    }

    fn priced(&self, auction: Auction<'_>) -> impl Iterator<Item = (Entrant, Micros)> {
        (0..auction.slots.min(self.ranked.len())).map(move |rank| {
            let price = self.rules.price(&self.ranked, rank, auction.reserve, &self.bidders);
            (self.ranked[rank], price)
        })
    }

    /// Leaves the best entrants in `self.ranked`, best first.
    fn rank(&mut self, auction: Auction<'_>) -> Outcome {
        let Self { rules, bidders, ranked } = self;
        let Shortlist { offers, cut } = auction.shortlist;
        // On the ladder a price comes from the bid below, not from the rank below.
        let needed =
            if rules.uses_ladder() { auction.slots } else { rules.ranks_needed(auction.slots) };
        ranked.clear();
        let mut enter = |entrant: Entrant| {
            let beats = |other: &Entrant| rank_order(&entrant, other, bidders).is_lt();
            if (ranked.len() < needed || ranked.last().is_some_and(beats))
                && !auction.placed.contains(&bidders[entrant.offer.contender].id)
            {
                ranked.insert(ranked.partition_point(|other| !beats(other)), entrant);
                ranked.truncate(needed);
            }
        };

        let offers = offers.iter().filter(|offer| rules.takes_part(offer, bidders));
        let mut ceiling = None;
        if rules.uses_ladder() {
            // Below the cut the ladder may have gaps, so the last offer above it has no known
            // price. Neither it nor any offer under it can pay more than the bid at the cut.
            let whole =
                |offer: &&Offer| cut.is_none_or(|c| ladder_order(offer, &c.offer, bidders).is_le());
            let ladder = offers.take_while(whole);
            let below = ladder.clone().skip(1).map(Offer::expected);
            let below = below.chain(cut.is_none().then_some(auction.reserve));
            ladder
                .zip(below)
                .filter_map(|(offer, below)| rules.at_next_bid(offer, below, bidders))
                .for_each(&mut enter);
            ceiling = cut.map(|cut| rules.policy().ceiling(cut.offer.expected()));
        } else {
            offers.for_each(|offer| enter(rules.at_own_bid(offer, bidders)));
        }

        let last = ranked.last().filter(|_| ranked.len() == needed);
        let proven = cut.is_none_or(|cut| {
            last.is_some_and(|last| match ceiling {
                Some(ceiling) => last.score > ceiling,
                None => rank_order(last, &cut, bidders).is_le(),
            })
        });
        if proven { Outcome::Proven } else { Outcome::Unproven }
    }
}
