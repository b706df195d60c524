//! Finds each bidder's best bid on a query, and lists the shard's best few.
//! Changes no replicated state.

use allot_api::v1::{Billing, Exclusion};
use allot_auction::{ClickRate, Contender, Micros, Offer, Policy, Purse};
use allot_wire::Settings;
use allot_wire::pb::{self, Decision, Score, Scores};

use crate::Ledger;
use crate::account::Handle;
use crate::catalog::Posting;

/// Where each account stands in the request at hand. It is kept between requests, and emptied
/// after each, so that a request costs what it touches rather than the number of bidders.
#[derive(Debug, Default)]
pub struct Scratch {
    positions: Vec<Option<u32>>,
}

/// A bidder that matches some query of the request.
pub(crate) struct Seen {
    pub handle: Handle,
    inactive: Option<Exclusion>,
    per_click: bool,
    /// The last query that it matched, and its place among that query's bidders.
    last_match: Option<(usize, usize)>,
    /// Its position in the reply, once it is listed.
    listed: Option<u32>,
}

/// One bidder's bid on a query. `offer.ad` is the bid's place in its list, from 1, if it names one.
pub(crate) struct Best {
    pub offer: Offer,
    pub place: u32,
    pub exclusion: Option<Exclusion>,
}

impl Best {
    /// A bid that takes part beats one that does not, then the highest, then the first listed.
    fn beats(&self, other: &Self) -> bool {
        let merit = |it: &Self| (it.exclusion.is_none(), it.offer.expected(), !it.place);
        merit(self) > merit(other)
    }
}

/// The work on one request.
pub(crate) struct Matcher<'a> {
    ledger: &'a Ledger,
    policy: Policy,
    scratch: Scratch,
    pub seen: Vec<Seen>,
    pub contenders: Vec<Contender>,
    queries: usize,
    lists: Vec<&'a [Posting]>,
    /// The bidders that negative keywords block, each with the ad, or with "" for all its ads.
    blocked: Vec<(Handle, &'a str)>,
    pub bests: Vec<Best>,
}

impl<'a> Matcher<'a> {
    pub fn new(ledger: &'a Ledger, policy: Policy, mut scratch: Scratch) -> Self {
        scratch.positions.resize(ledger.accounts.len(), None);
        Self {
            ledger,
            policy,
            scratch,
            seen: Vec::new(),
            contenders: Vec::new(),
            queries: 0,
            lists: Vec::new(),
            blocked: Vec::new(),
            bests: Vec::new(),
        }
    }

    /// Leaves one entry in `bests` for each bidder with a keyword that matches.
    pub fn find(&mut self, query: &str, reserve: Micros) {
        let catalog = &self.ledger.catalog;
        let mut lists = std::mem::take(&mut self.lists);
        lists.clear();
        catalog.search(query, |list| lists.push(list));
        // A query that repeats a word finds the same list again.
        lists.sort_unstable_by_key(|list| (list.as_ptr(), list.len()));
        lists.dedup_by_key(|list| (list.as_ptr(), list.len()));
        let postings = lists.iter().copied().flatten();

        self.blocked.clear();
        let negatives = postings.clone().filter(|posting| posting.negative);
        self.blocked.extend(negatives.map(|it| (it.bidder, catalog.bid(it).ad_id.as_str())));
        self.blocked.sort_unstable();

        self.queries += 1;
        self.bests.clear();
        for posting in postings.filter(|posting| !posting.negative) {
            let bid = self.judge(posting, reserve);
            match &mut self.seen[bid.offer.contender].last_match {
                Some((query, at)) if *query == self.queries => {
                    if bid.beats(&self.bests[*at]) {
                        self.bests[*at] = bid;
                    }
                }
                last_match => {
                    *last_match = Some((self.queries, self.bests.len()));
                    self.bests.push(bid);
                }
            }
        }
        self.lists = lists;
        if matches!(self.policy, Policy::Forecast { .. }) {
            self.mark_planned(query);
        }
    }

    fn mark_planned(&mut self, query: &str) {
        for bidder in self.ledger.allotments.drawn(query, self.ledger.now) {
            let seen = self.scratch.positions[bidder.index()].map(|at| &self.seen[at as usize]);
            if let Some((query, at)) = seen.and_then(|seen| seen.last_match)
                && query == self.queries
            {
                self.bests[at].offer.planned = true;
            }
        }
    }

    /// The offers that take part in the last query.
    fn offers(&self) -> impl Iterator<Item = Offer> {
        self.bests.iter().filter(|it| it.exclusion.is_none()).map(|it| it.offer)
    }

    fn judge(&mut self, posting: &Posting, reserve: Micros) -> Best {
        let contender = self.position(posting.bidder);
        let seen = &self.seen[contender];
        let offer = Offer {
            contender,
            bid: posting.amount,
            rate: if seen.per_click { posting.rate } else { ClickRate::ALWAYS },
            ad: if posting.names_ad { posting.place + 1 } else { 0 },
            planned: false,
        };
        let exclusion = match offer.bid {
            _ if seen.inactive.is_some() => seen.inactive,
            _ if self.is_blocked(posting) => Some(Exclusion::NegativeKeyword),
            Micros::ZERO => Some(Exclusion::ZeroBid),
            bid if bid > self.contenders[contender].purse.budget() => {
                Some(Exclusion::BidAboveBudget)
            }
            _ if offer.expected() < reserve => Some(Exclusion::BelowReserve),
            _ => None,
        };
        Best { offer, place: posting.place, exclusion }
    }

    fn is_blocked(&self, posting: &Posting) -> bool {
        let blocks = |ad| self.blocked.binary_search(&(posting.bidder, ad)).is_ok();
        !self.blocked.is_empty() && (blocks("") || blocks(&self.ledger.catalog.bid(posting).ad_id))
    }

    fn position(&mut self, handle: Handle) -> usize {
        *self.scratch.positions[handle.index()].get_or_insert_with(|| {
            let account = &self.ledger.accounts[handle];
            let (purse, weight) = (account.purse(), account.steering.weight);
            let left = account.left_at(self.ledger.now, &self.ledger.calendar);
            let purse = Purse::new(purse.budget(), purse.spent(), left);
            self.contenders.push(self.policy.contender(account.id.clone(), purse, weight));
            self.seen.push(Seen {
                handle,
                inactive: account.inactive(self.ledger.now),
                per_click: account.terms.billing == Billing::Click,
                last_match: None,
                listed: None,
            });
            self.seen.len() as u32 - 1
        }) as usize
    }

    pub fn describe(&self, contender: usize) -> pb::Contender {
        let account = &self.ledger.accounts[self.seen[contender].handle];
        pb::Contender::new(&self.contenders[contender], account.revision, account.terms.billing)
    }

    fn list(&mut self, offer: &Offer, scores: &mut Scores) {
        let listed = self.seen[offer.contender].listed.unwrap_or_else(|| {
            scores.contenders.push(self.describe(offer.contender));
            scores.contenders.len() as u32 - 1
        });
        let seen = &mut self.seen[offer.contender];
        seen.listed = Some(listed);
        if offer.planned {
            scores.planned_offers.push(scores.offer_contenders.len() as u32);
        }
        scores.offer_contenders.push(listed);
        scores.offer_bids_micros.push(offer.bid.get());
        scores.offer_rates_ppm.push(offer.rate.ppm());
        scores.offer_ads.push(offer.ad.checked_sub(1).map_or(0, |place| {
            scores.ads.push(self.ledger.catalog.bids(seen.handle)[place as usize].ad_id.clone());
            scores.ads.len() as u32
        }));
    }

    fn finish(mut self) -> Scratch {
        self.seen.iter().for_each(|seen| self.scratch.positions[seen.handle.index()] = None);
        self.scratch
    }
}

/// Every offer on some queries, for a caller in the same process.
pub struct Offers {
    pub contenders: Vec<Contender>,
    /// For each contender, what a charge must name.
    pub revisions: Vec<u64>,
    /// For each query.
    pub lists: Vec<Vec<Offer>>,
}

impl Ledger {
    /// Like [`Ledger::score`], with complete lists and no message to build. The normalized `texts`
    /// stand for `queries` queries.
    pub fn offers<'q>(&mut self, texts: impl Iterator<Item = &'q str>, queries: u64) -> Offers {
        self.queries_scored += queries;
        let scratch = std::mem::take(&mut self.scratch);
        let mut matcher = Matcher::new(self, self.settings.rules().policy(), scratch);
        let lists = texts.map(|query| {
            matcher.find(query, self.settings.reserve(Micros::ZERO));
            matcher.offers().collect()
        });
        let lists = lists.collect();
        let revisions = matcher.seen.iter().map(|it| self.accounts[it.handle].revision).collect();
        let contenders = std::mem::take(&mut matcher.contenders);
        self.scratch = matcher.finish();
        Offers { contenders, revisions, lists }
    }

    /// Lists the best offers on each query, under the router's settings unless ours are newer.
    pub fn score(&mut self, request: &Score) -> Scores {
        let mut scores = Scores {
            settings: Some(*self.settings),
            steady_time: self.steady,
            ..Scores::default()
        };
        let settings = request.settings.filter(|theirs| theirs.version >= self.settings.version);
        let Some(Ok(settings)) = settings.map(Settings::try_from) else { return scores };

        self.queries_scored += u64::from(request.queries);
        let scratch = std::mem::take(&mut self.scratch);
        let mut matcher = Matcher::new(self, settings.rules().policy(), scratch);
        let (mut texts, mut offers) = (request.texts.as_str(), Vec::new());
        let asks = request.text_lengths.iter().zip(&request.reserves_micros).zip(&request.depths);
        for ((&length, &reserve), &depth) in asks {
            let Some((query, rest)) = texts.split_at_checked(length as usize) else { break };
            texts = rest;
            // Bidders that are half restored must not be served.
            matcher.find(if self.is_restoring() { "" } else { query }, Micros::clamped(reserve));
            offers.clear();
            offers.extend(matcher.offers());
            let cut = settings.rules().shortlist(&mut offers, depth as usize, &matcher.contenders);
            scores.truncated.push(cut);
            scores.counts.push(offers.len() as u32);
            offers.iter().for_each(|offer| matcher.list(offer, &mut scores));
        }
        self.scratch = matcher.finish();

        scores.decisions.extend(request.keys.iter().filter_map(|&key| {
            Some(Decision { key: Some(key), plan: Some(self.plans.get((key.high, key.low))?) })
        }));
        scores
    }
}
