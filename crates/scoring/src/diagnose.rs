//! Keeps samples of recent requests, and finds those that one bidder's bids match.

use allot_api::v1::{DiagnoseBidderResponse, MatchType};
use allot_auction::{KeywordId, Micros};
use allot_ledger::{AccountHandle, Ledger};
use allot_protocol::pb::{MatchedSamples, Sample};
use allot_protocol::{EncodedContext, Filter};
use foldhash::HashMap;

use crate::Scorer;
use crate::index::IndexedBids;
use crate::lists::Matched;
use crate::samples::SampleSet;

/// Samples are kept for this period and the one before.
const PERIOD_SECONDS: i64 = 24 * 3600;
const PERIOD_SAMPLES: usize = 16_384;
const PERIOD_BYTES: usize = 8 << 20;
/// How many a router is given to decide again.
const DECIDED_SAMPLES: usize = 64;
const UNMATCHED_BIDS: usize = 10;

/// Each period's start and samples, oldest first.
#[derive(Debug, Default)]
pub struct RecentSamples(Vec<(i64, SampleSet)>);

impl RecentSamples {
    fn expire(&mut self, now: i64) {
        self.0.retain(|(start, _)| (*start..start + 2 * PERIOD_SECONDS).contains(&now));
    }
}

/// The keyword or the ad by which each bid is found, unless it is negative.
fn sources(indexed: &IndexedBids) -> impl Iterator<Item = Option<KeywordId>> {
    indexed.bids.iter().zip(&indexed.places).map(|(bid, place)| match bid.match_type() {
        _ if bid.negative => None,
        MatchType::Candidate => place.ad,
        _ => place.keyword,
    })
}

impl Scorer {
    pub fn keep_samples(&mut self, ledger: &Ledger, samples: Vec<Sample>) {
        let now = ledger.now();
        self.samples.expire(now);
        let periods = &mut self.samples.0;
        let (start, mut set) = (periods.pop_if(|(start, _)| now < *start + PERIOD_SECONDS))
            .unwrap_or_else(|| (now, SampleSet::new(PERIOD_SAMPLES, PERIOD_BYTES)));
        samples.into_iter().for_each(|sample| set.add(sample));
        periods.push((start, set));
    }

    pub fn matched_samples(&mut self, ledger: &Ledger, bidder: AccountHandle) -> MatchedSamples {
        self.samples.expire(ledger.now());
        let unindexed = IndexedBids::default();
        let indexed = self.index.indexed(bidder).unwrap_or(&unindexed);
        let mut is_matched: HashMap<_, _> =
            sources(indexed).flatten().map(|id| (id, false)).collect();
        let since_time = self.samples.0.first().map_or(0, |it| it.0);
        let mut found = DiagnoseBidderResponse { since_time, ..Default::default() };
        let (mut few, mut matched) =
            (SampleSet::new(DECIDED_SAMPLES, PERIOD_BYTES), Matched::default());
        for sample in self.samples.0.iter().flat_map(|(_, set)| set.iter()) {
            let filter = Filter {
                text: &sample.text,
                reserve: Micros::ZERO,
                context: EncodedContext(&sample.context),
            };
            let find =
                || matched.find((ledger, &self.index), ledger.settings().rules().policy(), filter);
            // That request failed, and was counted, when it was made.
            let Some(steps) = allot_panics::attempt(find) else { continue };
            self.steps += steps;
            let ids = matched.key().keywords.iter().copied().chain(matched.key().candidate_ads());
            let own = ids.filter_map(|id| is_matched.get_mut(&id).map(|it| *it = true)).count();
            (found.samples, found.requests) = (found.samples + 1, found.requests + sample.requests);
            if own > 0 {
                found.matched_samples += 1;
                found.matched += sample.requests;
                few.add(sample.clone());
            }
        }
        let bids = indexed.bids.iter().zip(sources(indexed));
        let mut unmatched = bids.filter(|(_, id)| id.is_some_and(|id| !is_matched[&id]));
        found.unmatched_bids =
            unmatched.by_ref().take(UNMATCHED_BIDS).map(|it| it.0.clone()).collect();
        found.unmatched_count = (found.unmatched_bids.len() + unmatched.count()) as u32;
        MatchedSamples { diagnosis: Some(found), samples: few.iter().cloned().collect() }
    }
}
