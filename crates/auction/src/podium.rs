//! The best entrants so far in one auction.

use crate::pricing::rank_order;
use crate::{BidderId, Contender, Entrant};

pub(crate) struct Podium<'a> {
    /// Best first.
    pub ranked: &'a mut Vec<Entrant>,
    pub places: usize,
    pub bidders: &'a [Contender],
    /// Bidders that may not enter.
    pub barred: &'a [BidderId],
}

impl Podium<'_> {
    #[inline]
    pub fn last(&self) -> Option<&Entrant> {
        self.ranked.last().filter(|_| self.ranked.len() == self.places)
    }

    #[inline]
    pub fn enter(&mut self, entrant: Entrant) {
        let beats = |other: &Entrant| rank_order(&entrant, other, self.bidders).is_lt();
        if self.last().is_none_or(beats)
            && !self.barred.contains(&self.bidders[entrant.offer.contender].id)
        {
            self.ranked.truncate(self.places - 1);
            match self.ranked.last().is_some_and(beats) {
                true => self.ranked.insert(self.ranked.partition_point(|it| !beats(it)), entrant),
                false => self.ranked.push(entrant),
            }
        }
    }
}
