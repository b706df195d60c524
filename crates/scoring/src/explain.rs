//! Tells a router how each bidder that matches a query stands, for it to rank and price them.

use std::cmp::Reverse;

use allot_api::v1::{Bid, Exclusion, Pacing};
use allot_auction::Offer;
use allot_ledger::{AccountHandle, Ledger};
use allot_protocol::Filter;
use allot_protocol::limits::EXPLAINED_BIDDERS;
use allot_protocol::pb::{Explained, ExplainedBid};

use crate::Scorer;
use crate::lists::Matched;
use crate::matcher::Matcher;

const STEPS_PER_ROW: usize = 128;

impl Scorer {
    pub fn explain(&mut self, ledger: &Ledger, filter: Filter<'_>) -> Explained {
        let (source, rules) = ((ledger, &self.index), ledger.settings().rules());
        self.cache.prepare(ledger, rules.policy(), 0);
        let mut matched = Matched::default();
        self.steps += matched.find(source, rules.policy(), filter);
        let mut matcher = Matcher::new(source, rules, &mut self.cache);
        let bids = matcher.explain_all(matched.key());
        self.steps += matcher.steps() + 16 * bids.len();

        // A bidder without money is not always out: under `next-bid` it still sets a price.
        let (bidders, count) = (&self.cache.contenders, bids.len());
        let (mut taking_part, mut out): (Vec<_>, Vec<_>) =
            (bids.into_iter()).partition(|(offer, exclusion)| {
                exclusion.is_none() && rules.takes_part(offer, bidders)
            });
        let id = |offer: &Offer| &bidders[offer.contender].id;
        // On the ladder, a bidder's rank depends on the other shards' bids.
        if !rules.uses_ladder() {
            let score = |offer: &Offer| rules.at_own_bid(offer, bidders).score;
            keep_first(&mut taking_part, |(offer, _)| (Reverse(score(offer)), id(offer)));
        }
        keep_first(&mut out, |(offer, _)| (Reverse(offer.expected()), id(offer)));

        let mut explained = Explained::default();
        for (offer, exclusion) in taking_part.into_iter().chain(out) {
            let bidder = AccountHandle::at(offer.contender);
            let account = &ledger.accounts()[bidder];
            let paced_out = account.terms.pacing == Pacing::Even && account.left() >= offer.bid;
            let short =
                if paced_out { Exclusion::AheadOfPace } else { Exclusion::CannotCoverPrice };
            let contenders = explained.contenders.get_or_insert_default();
            contenders.push(&bidders[offer.contender], account.revision, account.terms.billing);
            let bid = self.index.bid(bidder, offer.place).clone();
            explained.bids.push(ExplainedBid {
                bid: Some(Bid { click_rate_ppm: offer.rate.ppm(), ..bid }),
                exclusion: exclusion.unwrap_or_default().into(),
                if_unable: account.no_money_reason().unwrap_or(short).into(),
                planned: offer.planned,
            });
        }
        self.steps += STEPS_PER_ROW * explained.bids.len();
        Explained { omitted: (count - explained.bids.len()) as u32, ..explained }
    }
}

/// Keeps those that can be shown, and the one that may set the price of the last.
fn keep_first<T, K: Ord>(rows: &mut Vec<T>, key: impl FnMut(&T) -> K) {
    if rows.len() > EXPLAINED_BIDDERS {
        rows.select_nth_unstable_by_key(EXPLAINED_BIDDERS, key);
        rows.truncate(EXPLAINED_BIDDERS + 1);
    }
}
