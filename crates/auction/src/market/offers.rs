//! The offers that take part in one auction, which may be spread over several lists.

use super::{Auction, Unproven, placements_of};
use crate::ranking::{ListedOffers, OfferList, Rank, TopK, order};
use crate::{Contender, Micros, Offer, Rules, ScoredOffer};

pub(super) struct AuctionOffers<'a> {
    rules: Rules,
    bidders: &'a [Contender],
    offers: &'a ListedOffers,
    all_lists: &'a [OfferList],
    auction: Auction<'a>,
    /// The user's placements with capped contenders.
    seen: &'a [(usize, u32)],
    /// Some shard has given several lists, so a bidder may have several offers.
    overlaps: bool,
    /// Every offer that was left out of any of the lists comes after this.
    cut: Option<Rank>,
}

impl<'a> AuctionOffers<'a> {
    #[inline]
    pub fn new(
        rules: Rules,
        bidders: &'a [Contender],
        offers: &'a ListedOffers,
        all_lists: &'a [OfferList],
        auction: Auction<'a>,
        seen: &'a [(usize, u32)],
    ) -> Self {
        let list = |id: &u32| &all_lists[*id as usize];
        let overlaps = auction.lists.windows(2).any(|it| list(&it[0]).shard == list(&it[1]).shard);
        let cuts = auction.lists.iter().filter_map(|id| list(id).cut);
        let cut = cuts.min_by(|a, b| order(*a, *b, bidders));
        Self { rules, bidders, offers, all_lists, auction, seen, overlaps, cut }
    }

    fn lists(&self) -> impl Iterator<Item = &'a OfferList> + use<'a> {
        let all = self.all_lists;
        self.auction.lists.iter().map(move |id| &all[*id as usize])
    }

    /// Whether a listed offer is the one that counts for its bidder. A better offer that was left
    /// out cannot be seen here, but then this one is behind the cut too.
    #[inline]
    fn counts(&self, offer: &Offer, list: &OfferList) -> bool {
        let is_superseded = || {
            let others =
                self.lists().filter(|it| it.shard == list.shard && it.offers != list.offers);
            let mut own = others.filter_map(|other| other.offer_of(offer.contender, self.offers));
            own.any(|other| other.supersedes(offer))
        };
        let is_in = |excluded: &&[usize]| excluded.binary_search(&offer.contender).is_ok();
        let is_capped = || {
            let placements = placements_of(self.seen, offer.contender);
            placements > 0 && placements >= self.bidders[offer.contender].terms.cap.into()
        };
        !(self.auction.excluded.iter().any(is_in)
            || !self.seen.is_empty() && is_capped()
            || self.overlaps && is_superseded())
    }

    #[inline]
    fn is_placed(&self, offer: &Offer) -> bool {
        self.auction.placed.iter().any(|it| it.bidder == self.bidders[offer.contender].id)
    }

    /// Finds the best offers, unless an offer that was left out could be among them.
    #[inline]
    pub fn rank(&self, top: &mut TopK<'_>) -> Result<(), Unproven> {
        if self.rules.uses_ladder() {
            return self.rank_by_ladder(top);
        }
        for list in self.lists() {
            let counts = |offer: &Offer| !self.is_placed(offer) && self.counts(offer, list);
            list.rank(self.offers, self.rules, top, counts);
        }
        let beats = |cut| top.last().is_some_and(|it| order(it.rank(), cut, self.bidders).is_le());
        self.cut.is_none_or(beats).then_some(()).ok_or(Unproven)
    }

    /// Ranks all the offers that no offer left out can be ahead of. Says whether none was left out,
    /// and counts the steps.
    pub fn rank_all(&self, ranked: &mut Vec<ScoredOffer>) -> (bool, usize) {
        let Self { rules, bidders, auction, cut, .. } = *self;
        ranked.clear();
        for list in self.lists() {
            let listed = self.offers[list.offers.clone()].iter().map(|(_, offer)| offer);
            let listed = listed.filter(|it| rules.takes_part(it, bidders) && self.counts(it, list));
            let keyed = listed.map(|it| ScoredOffer {
                offer: *it,
                score: rules.sort_key(it, bidders),
                cover: it.bid,
            });
            ranked.extend(
                keyed.filter(|it| cut.is_none_or(|cut| order(it.rank(), cut, bidders).is_le())),
            );
        }
        ranked.sort_unstable_by(|a, b| {
            order(a.rank(), b.rank(), bidders).then_with(|| rules.own_order(&a.offer, &b.offer))
        });
        if rules.uses_ladder() {
            let ceiling = cut.map(|(sort_key, _)| rules.policy().ceiling(sort_key.amount()));
            let steps: Vec<_> =
                ranked.chunk_by(|a, b| a.offer.contender == b.offer.contender).collect();
            let last = cut.is_none().then_some(auction.reserves.per_placement);
            let belows = steps.iter().skip(1).map(|next| next[0].offer.expected()).chain(last);
            let priced = steps.iter().zip(belows).flat_map(|(own, below)| {
                own.iter().filter_map(move |it| {
                    rules.at_next_bid(&it.offer, below, auction.reserves, bidders)
                })
            });
            *ranked =
                priced.filter(|it| ceiling.is_none_or(|ceiling| it.score > ceiling)).collect();
            ranked.sort_by(|a, b| order(a.rank(), b.rank(), bidders));
        }
        (cut.is_none(), self.lists().map(|list| 1 + 8 * list.offers.len()).sum())
    }

    fn rank_by_ladder(&self, top: &mut TopK<'_>) -> Result<(), Unproven> {
        let ceiling = |amount| self.rules.policy().ceiling(amount);
        let is_beyond =
            |top: &TopK<'_>, amount| top.last().is_some_and(|it| it.score > ceiling(amount));
        for (offer, below) in self.ladder() {
            top.steps += self.auction.lists.len();
            if is_beyond(top, below) {
                return Ok(());
            }
            let scored = self.rules.at_next_bid(offer, below, self.auction.reserves, self.bidders);
            if let Some(scored) =
                scored.filter(|it| top.admits(it.rank()) && !self.is_placed(offer))
            {
                top.enter(scored);
            }
        }
        // No offer whose price is unknown can pay more than the bid at the cut.
        let proven = self.cut.is_none_or(|(sort_key, _)| is_beyond(top, sort_key.amount()));
        proven.then_some(()).ok_or(Unproven)
    }

    /// The offers from the highest down, each with the amount below it. Past the cut the ladder may
    /// have gaps, so it ends before the last offer above the cut.
    pub fn ladder(&self) -> impl Iterator<Item = (&'a Offer, Micros)> {
        let mut lists: Vec<_> =
            self.lists().map(|it| (it, &self.offers[it.offers.clone()])).collect();
        let head =
            |rest: &[(_, Offer)]| rest.first().map(|(sort_key, it)| (*sort_key, it.contender));
        let merged = std::iter::from_fn(move || {
            let heads = lists.iter_mut().filter_map(|it| Some((head(it.1)?, it)));
            let (rank, (list, rest)) = heads.min_by(|a, b| order(a.0, b.0, self.bidders))?;
            let (_, offer) = rest.split_off_first()?;
            self.cut
                .is_none_or(|cut| order(rank, cut, self.bidders).is_le())
                .then_some((offer, *list))
        });
        let steps = merged.filter(|(offer, list)| {
            self.rules.takes_part(offer, self.bidders) && self.counts(offer, list)
        });
        let mut steps = steps.map(|(offer, _)| offer).fuse().peekable();
        std::iter::from_fn(move || {
            let offer = steps.next()?;
            let below = steps.peek().map(|next| next.expected());
            Some((
                offer,
                below.or(self.cut.is_none().then_some(self.auction.reserves.per_placement))?,
            ))
        })
    }
}
