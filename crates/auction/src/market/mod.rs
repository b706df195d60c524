//! The merge: runs a batch's auctions in order on the shards' lists of offers.
//!
//! Scoring a whole batch on frozen budgets would herd every query onto one bidder, so the market
//! pays each award from its own copy of the funds before it runs the next auction. It sees only
//! each shard's best few offers. Scores only fall as money is spent, so a winner that still ranks
//! with the last offer listed has beaten all that were left out. When it does not, the auction is
//! [`Unproven`], and the caller asks the shards for longer lists.

mod names;
mod offers;
mod refill;
mod several_ads;
mod wallets;

use std::num::NonZeroU64;

use foldhash::HashMap;

pub use self::names::Names;
use self::offers::AuctionOffers;
pub use self::refill::Placed;
use self::wallets::Wallets;
use crate::ranking::{ListedOffers, OfferList, TopK, order};
use crate::{
    Contender, ContenderTerms, Fraction, LeftOut, Micros, Offer, Reserves, Rules, Score,
    ScoredOffer, prefetch,
};

/// Names a list of offers in a [`Market`].
pub type ListId = u32;

/// One query to decide.
#[derive(Clone, Copy, Debug, Default)]
pub struct Auction<'a> {
    /// They have only offers that meet the reserves, and those of one shard stand together. Of a
    /// bidder's offers on several, the highest counts.
    pub lists: &'a [ListId],
    /// Sorted lists of the contenders that take no part, though they are listed.
    pub excluded: &'a [&'a [usize]],
    /// How many to fill.
    pub slots: usize,
    pub reserves: Reserves,
    /// Slots past the end have the last.
    pub slot_weights: &'a [Fraction],
    /// The request names ads.
    pub has_candidates: bool,
    /// Whose placements frequency caps count, or 0.
    pub user: u64,
    /// The slots that an earlier auction for the same query has filled.
    pub placed: &'a [Placed],
}

/// A slot won.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Award {
    pub offer: Offer,
    /// In the unit of the bid.
    pub price: Micros,
    /// What the bidder had to have left.
    pub cover: Micros,
    pub score: Score,
    /// The slot's, if the bidder pays per click.
    pub weight: Fraction,
    pub terms: ContenderTerms,
    /// The bidder's discount before it paid.
    discount: f64,
}

impl Award {
    /// What the placement takes from the budget now.
    pub fn expected(&self) -> Micros {
        self.offer.rate.in_slot(self.price, self.weight)
    }
}

/// An offer that was left out might have won or set a price. Nothing was awarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unproven;

/// Whether the slots that were placed before are priced as this auction would price them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prices {
    Consistent,
    Stale,
}

/// The lists of one batch, and a working copy of their bidders' funds.
#[derive(Debug)]
pub struct Market {
    rules: Rules,
    bidders: Vec<Contender>,
    offers: ListedOffers,
    lists: Vec<OfferList>,
    ranked: Vec<ScoredOffer>,
    pub names: Names,
    /// For each user: its placements with capped contenders, sorted by contender.
    seen: HashMap<u64, Vec<(usize, u32)>>,
    wallets: Wallets,
    steps: usize,
}

#[inline]
fn seen_by(seen: &HashMap<u64, Vec<(usize, u32)>>, user: u64) -> &[(usize, u32)] {
    if user == 0 { &[] } else { seen.get(&user).map_or(&[], Vec::as_slice) }
}

fn placements_of(seen: &[(usize, u32)], contender: usize) -> u32 {
    seen.binary_search_by_key(&contender, |it| it.0).map_or(0, |at| seen[at].1)
}

impl Market {
    pub fn new(rules: Rules) -> Self {
        let (bidders, offers, lists, ranked, names, seen, wallets, steps) = Default::default();
        Self { rules, bidders, offers, lists, ranked, names, seen, wallets, steps }
    }

    /// Offers name a contender by its position here.
    pub fn contenders(&self) -> &[Contender] {
        &self.bidders
    }

    pub fn add_contenders(&mut self, contenders: impl IntoIterator<Item = Contender>) {
        let first = self.bidders.len();
        self.bidders.extend(contenders);
        (first..self.bidders.len()).for_each(|at| self.wallets.add(at, &self.bidders[at]));
    }

    /// Makes room for this many more lists and offers.
    pub fn reserve(&mut self, lists: usize, offers: usize) {
        self.lists.reserve(lists);
        self.offers.reserve(offers);
    }

    /// The id that the next list will get.
    pub fn next_list(&self) -> ListId {
        self.lists.len() as ListId
    }

    /// Adds a list of one shard, with at most one offer of a bidder for each ad. What was left out
    /// is judged by the funds as they are now, so add lists before paying.
    pub fn add_list(
        &mut self,
        shard: usize,
        offers: impl IntoIterator<Item = Offer>,
        left_out: LeftOut,
    ) -> ListId {
        let (first, bidders) = (self.offers.len(), &self.bidders);
        self.offers.extend(offers.into_iter().map(|it| (self.rules.sort_key(&it, bidders), it)));
        let rank = |(sort_key, offer): &(Score, Offer)| (*sort_key, offer.contender);
        let listed = &mut self.offers[first..];
        listed.sort_unstable_by(|a, b| order(rank(a), rank(b), bidders));
        let cut = listed.last().and_then(|last| match left_out {
            LeftOut::Nothing => None,
            LeftOut::AfterLast => Some(rank(last)),
            LeftOut::UpTo(leading) => Some((Score::just_above(leading), last.1.contender)),
        });
        if !self.wallets.is_empty() {
            listed.iter().for_each(|(_, it)| self.wallets.note_bid(it.contender, it.bid));
        }
        let has_multi_slot = listed.iter().any(|it| bidders[it.1.contender].terms.more_slots > 0);
        self.lists.push(OfferList::new(first..self.offers.len(), cut, shard, has_multi_slot));
        self.next_list() - 1
    }

    /// Reads what the auctions on these lists will need first, so that the waits for memory overlap.
    pub fn prefetch(&self, lists: impl Iterator<Item = ListId> + Clone) {
        let lists = lists.map(|id| &self.lists[id as usize]);
        prefetch(lists.clone().map(|list| (list.offers.start, list.cut.is_some())));
        let firsts = lists.filter_map(|list| self.offers.get(list.offers.start));
        prefetch(firsts.clone().map(|(sort_key, offer)| (*sort_key, offer.planned)));
        prefetch(firsts.map(|(_, offer)| self.bidders[offer.contender].discount));
    }

    /// Takes money that was spent elsewhere out of a contender's budgets, but not out of its wallet.
    pub fn pay(&mut self, contender: usize, amount: Micros) {
        self.steps += self.rules.policy().discount_steps();
        self.rules.policy().pay(&mut self.bidders[contender], amount);
    }

    /// Takes money that was spent elsewhere out of a wallet.
    pub fn pay_from_wallet(&mut self, id: NonZeroU64, amount: Micros) {
        if let Some(wallet) = self.wallets.find(id) {
            self.steps += self.wallets.pay(wallet, amount, &mut self.bidders);
        }
    }

    /// What the auctions have taken from each wallet, with one of its contenders.
    pub fn spent_from_wallets(&self) -> impl Iterator<Item = (usize, NonZeroU64, Micros)> {
        self.wallets.spent()
    }

    /// Whether a contender's wallet is so low after the auctions that its awards are sure to be
    /// covered only in the order in which they were made.
    pub fn is_wallet_nearly_empty(&self, contender: usize) -> bool {
        self.wallets.of(contender).is_some_and(|it| self.wallets.is_nearly_empty(it))
    }

    /// Counts placements towards a contender's cap for a user.
    pub fn count_placements(&mut self, user: u64, contender: usize, placements: u32) {
        let seen = self.seen.entry(user).or_default();
        match seen.binary_search_by_key(&contender, |it| it.0) {
            _ if self.bidders[contender].terms.cap == 0 => {}
            Ok(at) => seen[at].1 += placements,
            Err(at) => seen.insert(at, (contender, placements)),
        }
    }

    /// A list's offers, best first.
    pub fn listed(&self, list: ListId) -> impl Iterator<Item = &Offer> {
        self.offers[self.lists[list as usize].offers.clone()].iter().map(|(_, offer)| offer)
    }

    /// A measure of the work done so far.
    pub fn steps(&self) -> usize {
        self.steps
    }

    /// Decides one query, appends its awards best first, and pays for them.
    pub fn run(
        &mut self,
        auction: Auction<'_>,
        awards: &mut Vec<Award>,
    ) -> Result<Prices, Unproven> {
        let first = awards.len();
        let prices = self.preview(auction, awards)?;
        for award in &awards[first..] {
            self.pay(award.offer.contender, award.expected());
            if let Some(wallet) = self.wallets.of(award.offer.contender) {
                self.wallets.note_award(wallet, award.cover, award.expected());
                self.steps += self.wallets.pay(wallet, award.expected(), &mut self.bidders);
            }
            if auction.user != 0 && award.terms.cap > 0 {
                self.count_placements(auction.user, award.offer.contender, 1);
            }
        }
        Ok(prices)
    }

    /// The same, without paying.
    pub fn preview(
        &mut self,
        auction: Auction<'_>,
        awards: &mut Vec<Award>,
    ) -> Result<Prices, Unproven> {
        if auction.has_candidates
            || auction.lists.iter().any(|id| self.lists[*id as usize].has_multi_slot)
        {
            return self.fill_with_several_ads(auction, awards);
        }
        let Self { rules, bidders, offers, lists, ranked, seen, steps, .. } = self;
        let seen = seen_by(seen, auction.user);
        // On the ladder a price comes from the bid below, not from the rank below.
        let places =
            if rules.uses_ladder() { auction.slots } else { rules.ranks_needed(auction.slots) };
        ranked.clear();
        let mut top = TopK { ranked, places: places.max(1), bidders, steps: auction.lists.len() };
        let outcome =
            AuctionOffers::new(*rules, bidders, offers, lists, auction, seen).rank(&mut top);
        *steps += 4 * top.steps;
        outcome?;
        if !self.wallets.is_empty() && !self.wallets.cover_together(&self.ranked) {
            return self.fill_with_several_ads(auction, awards);
        }
        if !auction.placed.is_empty() {
            return Ok(self.refill(auction, awards));
        }
        let winners = 0..auction.slots.min(self.ranked.len());
        awards.extend(
            winners.map(|rank| {
                self.award(&self.ranked[rank], self.ranked.get(rank + 1), rank, auction)
            }),
        );
        Ok(Prices::Consistent)
    }

    #[inline]
    fn award(
        &self,
        winner: &ScoredOffer,
        rival: Option<&ScoredOffer>,
        slot: usize,
        auction: Auction<'_>,
    ) -> Award {
        let ScoredOffer { offer, score, cover } = *winner;
        let Contender { terms, discount, .. } = self.bidders[offer.contender];
        let price = self.rules.price(winner, rival, auction.reserves, &self.bidders);
        let weight = auction.slot_weights.get(slot).or(auction.slot_weights.last());
        let weight = weight.copied().filter(|_| terms.pays_per_click).unwrap_or(Fraction::ONE);
        Award { offer, price, cover, score, weight, terms, discount }
    }
}
