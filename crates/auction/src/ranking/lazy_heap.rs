//! Finds the best of a long list again and again, as its scores fall.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::{TopK, order};
use crate::{BidderId, Offer, Rules, Score};

/// Each offer is filed under a score that it had once, and so cannot pass now.
#[derive(Debug, Default)]
pub(crate) struct LazyHeap {
    /// How many of the list's offers have been looked at.
    met: usize,
    /// The places of those that have been looked at, and may yet win.
    heap: BinaryHeap<(Score, Reverse<BidderId>, usize)>,
}

impl LazyHeap {
    /// Enters the best of the offers that `counts`. They are best first, by the scores that they
    /// were listed with.
    pub fn rank(
        &mut self,
        offers: &[(Score, Offer)],
        rules: Rules,
        top: &mut TopK<'_>,
        counts: impl Fn(&Offer) -> bool,
    ) {
        let (Self { met, heap }, bidders) = (self, top.bidders);
        let scored = |offer: &Offer| {
            rules.takes_part(offer, bidders).then(|| rules.at_own_bid(offer, bidders))
        };
        let rank_at = |score: Score, place: usize| (score, offers[place].1.contender);
        let mut drawn = Vec::new();
        loop {
            top.steps += 8;
            while let Some((was, offer)) = offers.get(*met)
                && let listed = (*was, offer.contender)
                && heap.peek().is_none_or(|it| order(listed, rank_at(it.0, it.2), bidders).is_lt())
            {
                let id = || Reverse(bidders[offer.contender].id.clone());
                heap.extend(scored(offer).map(|it| (it.score, id(), *met)));
                *met += 1;
            }
            let Some(mut best) = heap.peek_mut().filter(|it| top.admits(rank_at(it.0, it.2)))
            else {
                break;
            };
            match scored(&offers[best.2].1) {
                None => drop(PeekMut::pop(best)),
                Some(scored) if scored.score != best.0 => best.0 = scored.score,
                Some(scored) => {
                    if counts(&scored.offer) {
                        top.enter(scored);
                    }
                    if top.last().is_some_and(|last| last.rank() == scored.rank()) {
                        break;
                    }
                    drawn.push(PeekMut::pop(best));
                }
            }
        }
        heap.extend(drawn);
    }
}
