//! The paper's hard days. On each, hindsight spends every budget.

use allot_api::v1::{Bid, BidList, BidderUpdate};

const CENT: i64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instance {
    /// Section 3: greedy drains the only bidder that wants the second keyword.
    GreedyTrap,
    /// Section 7: one bidder, drawn at random, drops out after each round.
    Triangle,
    /// The appendix: the highest bid, with ties to the most money left, falls below 1 − 1/e.
    NaiveTrap,
}

/// There are as many rounds as bidders, and each round is worth one budget.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    /// The greedy trap always has two. The naive trap rounds up to a multiple of ten.
    pub bidders: usize,
    pub queries_per_round: usize,
}

impl Instance {
    /// The bidders, whose ids are dealt out by `seed`, and the queries in order.
    pub fn generate(
        self,
        size: Size,
        seed: u64,
    ) -> (Vec<BidderUpdate>, impl Iterator<Item = String>) {
        let count = match self {
            Self::GreedyTrap => 2,
            Self::Triangle => size.bidders,
            Self::NaiveTrap => size.bidders.next_multiple_of(10),
        };
        let keyword = |round: usize| format!("round {}", round + 1);
        let mut ids: Vec<_> = (1..=count).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut ids);
        let bidders = ids.iter().enumerate().map(|(bidder, id)| {
            let bids = (0..count).filter_map(|round| {
                let bid_micros = self.bid(bidder, round, count)?;
                Some(Bid { keyword: keyword(round), bid_micros, ..Bid::default() })
            });
            BidderUpdate {
                id: id.to_string(),
                daily_budget_micros: Some(CENT * size.queries_per_round as i64),
                bids: Some(BidList { bids: bids.collect() }),
                ..BidderUpdate::default()
            }
        });
        let round = move |round| std::iter::repeat_n(keyword(round), size.queries_per_round);
        (bidders.collect(), (0..count).flat_map(round))
    }

    /// Bidders and rounds count from 0.
    fn bid(self, bidder: usize, round: usize, count: usize) -> Option<i64> {
        let tenth = count / 10;
        match self {
            Self::GreedyTrap if (bidder, round) == (1, 0) => Some(CENT + 1),
            Self::GreedyTrap | Self::Triangle => (bidder >= round).then_some(CENT),
            Self::NaiveTrap if round < 4 * tenth => (bidder >= tenth + round).then_some(CENT),
            Self::NaiveTrap if round >= 5 * tenth => (bidder == round).then_some(CENT),
            Self::NaiveTrap if bidder >= 5 * tenth => Some(2 * CENT),
            Self::NaiveTrap => (bidder == round - 4 * tenth).then_some(CENT),
        }
    }
}
