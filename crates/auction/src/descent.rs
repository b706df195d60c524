//! Finds the best of a long list again and again, as its scores fall.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::podium::Podium;
use crate::sieve::order;
use crate::{BidderId, Contender, Offer, Rules, Score};

/// Each offer is filed under a score that it had once, and so cannot pass now.
#[derive(Clone, Debug, Default)]
pub(crate) struct Descent {
    /// Best first, by the scores that they began with.
    offers: Vec<(Score, Offer)>,
    /// How many of them have been looked at.
    met: usize,
    /// The places of those that have been looked at, and may yet win.
    heap: BinaryHeap<(Score, Reverse<BidderId>, usize)>,
}

impl Descent {
    pub fn extend(&mut self, offers: &[Offer], rules: Rules, bidders: &[Contender]) {
        self.offers.extend(offers.iter().map(|it| (rules.at_own_bid(it, bidders).score, *it)));
        self.offers.sort_by(|a, b| order(a, b, bidders));
    }

    /// The share of the offers that have been looked at.
    pub fn reach(&self) -> f32 {
        self.met as f32 / self.offers.len() as f32
    }

    pub fn rewind(&mut self) {
        self.met = 0;
        self.heap.clear();
    }

    /// Fills the podium. An offer whose score's leading part has fallen under `floor` is forgotten.
    pub fn rank(&mut self, rules: Rules, floor: f64, podium: &mut Podium<'_>) {
        let Self { offers, met, heap } = self;
        let bidders = podium.bidders;
        let standing = |offer: &Offer| {
            let entrant = rules.at_own_bid(offer, bidders);
            (entrant.score.leading() >= floor && rules.takes_part(offer, bidders))
                .then_some(entrant)
        };
        let mut drawn = Vec::new();
        loop {
            while let Some((was, offer)) = offers.get(*met)
                && let id = &bidders[offer.contender].id
                && heap.peek().is_none_or(|top| (was, Reverse(id)) > (&top.0, Reverse(&top.1.0)))
            {
                heap.extend(standing(offer).map(|it| (it.score, Reverse(id.clone()), *met)));
                *met += 1;
            }
            let Some(mut top) = heap.peek_mut() else { break };
            match standing(&offers[top.2].1) {
                None => drop(PeekMut::pop(top)),
                Some(entrant) if entrant.score != top.0 => top.0 = entrant.score,
                Some(entrant) => {
                    podium.enter(entrant);
                    if podium.last().is_some() {
                        break;
                    }
                    drawn.push(PeekMut::pop(top));
                }
            }
        }
        heap.extend(drawn);
    }
}
