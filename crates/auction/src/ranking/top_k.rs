//! The best entrants so far in one auction.

use super::{Rank, order};
use crate::{Contender, Entrant};

pub(crate) struct TopK<'a> {
    /// Best first.
    pub ranked: &'a mut Vec<Entrant>,
    pub places: usize,
    pub bidders: &'a [Contender],
    /// How many offers have been looked at.
    pub steps: usize,
}

impl Entrant {
    #[inline]
    pub(crate) fn rank(&self) -> Rank {
        (self.score, self.offer.contender)
    }
}

impl TopK<'_> {
    /// The entrant in the last place, once all places are taken.
    #[inline]
    pub fn last(&self) -> Option<&Entrant> {
        self.ranked.last().filter(|_| self.ranked.len() == self.places)
    }

    /// Whether an entrant of this rank would get a place, or is in the last one.
    #[inline]
    pub fn admits(&self, rank: Rank) -> bool {
        self.last().is_none_or(|last| order(rank, last.rank(), self.bidders).is_le())
    }

    /// Takes an entrant that it admits, of a bidder that has no place.
    #[inline]
    pub fn enter(&mut self, entrant: Entrant) {
        let beats = |other: &Entrant| order(entrant.rank(), other.rank(), self.bidders).is_lt();
        self.ranked.truncate(self.places - 1);
        match self.ranked.last().is_some_and(beats) {
            true => self.ranked.insert(self.ranked.partition_point(|it| !beats(it)), entrant),
            false => self.ranked.push(entrant),
        }
    }
}
