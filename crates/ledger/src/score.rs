//! Lists the shard's best few offers on each query. Changes no replicated state.

use allot_auction::{Contender, Micros, Offer, Rules};
use allot_wire::Settings;
use allot_wire::pb::{RequestKey, Score, Scores};

use crate::Ledger;
use crate::account::Handle;
use crate::matcher::Matcher;
use crate::warm::AT_ONCE;

/// Every offer on some queries, for a caller in the same process.
#[derive(Default)]
pub struct Offers {
    pub contenders: Vec<Contender>,
    /// For each contender, what a charge must name.
    pub revisions: Vec<u64>,
    /// For each query.
    pub lists: Vec<Vec<Offer>>,
}

/// A contender's position in the reply to `request`. `next` is taken if it has none yet.
#[inline]
fn position(listed: &mut (u64, u32), request: u64, next: usize) -> usize {
    if listed.0 != request {
        *listed = (request, next as u32);
    }
    listed.1 as usize
}

fn set_unless_zero(list: &mut Vec<u32>, at: usize, value: u32) {
    if value != 0 {
        list.resize(at, 0);
        list.push(value);
    }
}

impl Ledger {
    /// Like [`Ledger::score`], with complete lists and no message to build. The normalized `texts`
    /// stand for `queries` queries.
    pub fn offers<'q>(&mut self, texts: impl Iterator<Item = &'q str>, queries: u64) -> Offers {
        self.queries_scored += queries;
        let mut all = Offers::default();
        self.match_under(self.settings.rules(), |ledger, mut matcher, request| {
            for query in texts {
                matcher.sift(query, ledger.settings.reserve(Micros::ZERO), usize::MAX);
                let Matcher { standings, sieve, .. } = &mut matcher;
                let list = sieve.offers().map(|offer| {
                    let note = &mut standings.notes[offer.contender];
                    let contender = position(&mut note.listed, request, all.contenders.len());
                    if contender == all.contenders.len() {
                        all.contenders.push(standings.contenders[offer.contender].clone());
                        all.revisions.push(note.revision);
                    }
                    Offer { contender, ..offer }
                });
                all.lists.push(list.collect());
            }
        });
        all
    }

    /// Lists the best offers on each query, under the router's settings unless ours are newer.
    pub fn score(&mut self, asked: &Score) -> Scores {
        let mut scores = Scores {
            settings: Some(*self.settings),
            steady_time: self.steady,
            ..Scores::default()
        };
        let settings = asked.settings.filter(|theirs| theirs.version >= self.settings.version);
        let Some(Ok(settings)) = settings.map(Settings::try_from) else { return scores };

        self.queries_scored += u64::from(asked.queries);
        self.match_under(settings.rules(), |ledger, mut matcher, request| {
            let texts: Vec<_> = asked.texts().collect();
            let mut terms = asked.reserves_micros.iter().zip(&asked.depths).zip(&asked.ranks);
            for some in texts.chunks(AT_ONCE) {
                matcher.warm(some);
                for (query, ((&reserve, &depth), &ranks)) in some.iter().zip(&mut terms) {
                    matcher.sift(query, Micros::clamped(reserve), depth as usize);
                    let ranks = (ranks > 0).then_some(ranks as usize);
                    let left_out = matcher.sieve.finish(ranks, &matcher.standings.contenders);
                    scores.push_list(matcher.sieve.offers().len(), left_out);
                    ledger.list(&mut matcher, request, &mut scores);
                }
            }
        });
        for key in RequestKey::all_in(&asked.keys) {
            if let Some(plan) = self.plans.get((key.high, key.low)) {
                scores.decisions.get_or_insert_default().push_recorded(key, plan);
            }
        }
        scores
    }

    /// `work` also gets a number for this request.
    fn match_under(&mut self, rules: Rules, work: impl FnOnce(&Self, Matcher<'_>, u64)) {
        let (mut standings, changed) =
            (std::mem::take(&mut self.standings), self.accounts.take_unscored());
        standings.prepare(self, rules.policy(), changed);
        let request = standings.next_turn();
        work(self, Matcher::new(self, rules, &mut standings), request);
        self.standings = standings;
    }

    fn list(&self, matcher: &mut Matcher<'_>, request: u64, scores: &mut Scores) {
        let Matcher { standings, sieve, .. } = matcher;
        let contenders = scores.contenders.get_or_insert_default();
        for offer in sieve.offers() {
            let note = &mut standings.notes[offer.contender];
            let listed = position(&mut note.listed, request, contenders.count());
            if listed == contenders.count() {
                contenders.push(
                    &standings.contenders[offer.contender],
                    note.revision,
                    note.billing,
                );
            }
            let at = scores.offer_contenders.len();
            scores.offer_contenders.push(listed as u32);
            scores.offer_bids_micros.push(offer.bid.get());
            set_unless_zero(&mut scores.offer_rates_ppm, at, offer.rate.ppm());
            scores.planned_offers.extend(offer.planned.then_some(at as u32));
            if let Some(place) = offer.ad.checked_sub(1) {
                let bids = self.catalog.bids(Handle::at(offer.contender));
                scores.ads.push(bids[place as usize].ad_id.clone());
                set_unless_zero(&mut scores.offer_ads, at, scores.ads.len() as u32);
            }
        }
    }
}
