//! The best offers so far in one auction.

use super::{Rank, order};
use crate::{Contender, ScoredOffer};

pub(crate) struct TopK<'a> {
    /// Best first.
    pub ranked: &'a mut Vec<ScoredOffer>,
    pub places: usize,
    pub bidders: &'a [Contender],
    /// How many offers have been looked at.
    pub steps: usize,
}

impl ScoredOffer {
    #[inline]
    pub(crate) fn rank(&self) -> Rank {
        (self.score, self.offer.contender)
    }
}

impl TopK<'_> {
    /// The offer in the last place, once all places are taken.
    #[inline]
    pub fn last(&self) -> Option<&ScoredOffer> {
        self.ranked.last().filter(|_| self.ranked.len() == self.places)
    }

    /// Whether a scored offer of this rank would get a place, or is in the last one.
    #[inline]
    pub fn admits(&self, rank: Rank) -> bool {
        self.last().is_none_or(|last| order(rank, last.rank(), self.bidders).is_le())
    }

    /// Takes a scored offer that it admits, of a bidder that has no place.
    #[inline]
    pub fn enter(&mut self, scored: ScoredOffer) {
        let beats = |other: &ScoredOffer| order(scored.rank(), other.rank(), self.bidders).is_lt();
        self.ranked.truncate(self.places - 1);
        match self.ranked.last().is_some_and(beats) {
            true => self.ranked.insert(self.ranked.partition_point(|it| !beats(it)), scored),
            false => self.ranked.push(scored),
        }
    }
}
