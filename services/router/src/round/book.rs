//! One round's distinct queries, the shards' offers on them, and the auctions. No I/O, no clock.

use std::ops::Range;

use allot_api::v1::{Billing, Placement};
use allot_auction::{
    Auction, Award, BidderId, ClickRate, Contender, Market, Micros, Offer, Outcome, Shortlist,
};
use allot_wire::pb::{ChargeKey, Debt, Score, Scores};
use allot_wire::{Charge, Settings, ShardId};
use foldhash::{HashMap, HashMapExt};

use super::depths::{Depths, ample, deeper, usual};
use crate::query::Query;

/// A verdict outlives its plan by this much, which covers the time from score to record.
const VERDICT_SLACK_SECONDS: i64 = 5;

/// One distinct query and reserve.
#[derive(Default)]
struct Ask {
    text: Range<usize>,
    reserve: Micros,
    /// The most ranks that any of its queries needs to know.
    ranks: u32,
    repeats: u32,
    depth: u32,
    shortlist: Shortlist,
    /// It is in the next request for scores.
    wanted: bool,
}

/// What a charge needs to know of a contender.
struct Source {
    shard: ShardId,
    revision: u64,
    billing: Billing,
    /// The shard's steady time.
    time: i64,
}

pub struct Book {
    pub settings: Settings,
    texts: String,
    asks: Vec<Ask>,
    queries: u32,
    /// The auctions have been run, so the shards have counted the queries as traffic.
    has_run: bool,
    contenders: Vec<Contender>,
    sources: Vec<Source>,
    positions: HashMap<BidderId, usize>,
    /// The first is no ad.
    ads: Vec<String>,
}

impl Book {
    /// Gives each query with an open slot its ask.
    pub fn new<'a>(
        settings: Settings,
        depths: &Depths,
        queries: impl Iterator<Item = &'a mut Query>,
    ) -> Self {
        let (mut texts, mut asks) = (String::new(), Vec::<Ask>::new());
        let mut known = HashMap::new();
        for query in queries.filter(|query| query.open_slots() > 0) {
            let ranks = settings.rules().ranks_needed(query.open_slots()) + query.slots.len();
            let (text, reserve) =
                (query.terms.text.as_str(), settings.reserve(query.terms.reserve));
            query.ask = *known.entry((text, reserve)).or_insert_with(|| {
                let text_at = texts.len()..texts.len() + text.len();
                texts.push_str(text);
                asks.push(Ask { text: text_at, reserve, wanted: true, ..Ask::default() });
                asks.len() - 1
            });
            let ask = &mut asks[query.ask];
            (ask.ranks, ask.repeats) = (ask.ranks.max(ranks as u32), ask.repeats + 1);
        }
        let queries = asks.iter().map(|ask| ask.repeats).sum();
        for ask in &mut asks {
            ask.depth =
                depths.first_guess(&texts[ask.text.clone()], ask.ranks, ask.repeats, queries);
        }
        let (contenders, sources, positions) = Default::default();
        Self {
            settings,
            texts,
            asks,
            queries,
            has_run: false,
            contenders,
            sources,
            positions,
            ads: vec![String::new()],
        }
    }

    /// The request for the lists that are missing, or that proved too short.
    pub fn request(&self) -> Score {
        let queries = if self.has_run { 0 } else { self.queries };
        let mut request = Score { settings: Some(*self.settings), queries, ..Score::default() };
        for ask in self.asks.iter().filter(|ask| ask.wanted) {
            request.texts.push_str(&self.texts[ask.text.clone()]);
            request.text_lengths.push(ask.text.len() as u32);
            request.reserves_micros.push(ask.reserve.get());
            request.depths.push(ask.depth);
            request.ranks.push(if ask.depth > usual(ask.ranks, ask.repeats) {
                0
            } else {
                ask.ranks
            });
        }
        request
    }

    /// Takes one shard's reply to [`Book::request`]. `None` if the reply does not fit it.
    pub fn add(&mut self, shard: ShardId, mut scores: Scores) -> Option<()> {
        let listed = scores.contenders.take().unwrap_or_default();
        self.positions.reserve(listed.count());
        let mut positions = Vec::with_capacity(listed.count());
        for (contender, revision, billing) in listed.typed(self.settings.rules().policy()) {
            positions.push(*self.positions.entry(contender.id.clone()).or_insert_with(|| {
                self.contenders.push(contender);
                self.sources.push(Source { shard, revision, billing, time: scores.steady_time });
                self.contenders.len() - 1
            }));
        }
        let ads_before = self.ads.len() as u32 - 1;
        self.ads.append(&mut scores.ads);
        let offer = |at: usize| {
            let ad = scores.offer_ads.get(at).copied().unwrap_or(0);
            Some(Offer {
                contender: *positions.get(*scores.offer_contenders.get(at)? as usize)?,
                bid: Micros::clamped(*scores.offer_bids_micros.get(at)?),
                rate: ClickRate::from_ppm(scores.offer_rates_ppm.get(at).copied().unwrap_or(0))?,
                ad: if ad == 0 { 0 } else { ads_before + ad },
                planned: scores.planned_offers.binary_search(&(at as u32)).is_ok(),
            })
        };

        let (mut next, mut offers) = (0, Vec::new());
        let mut lists = scores.lists();
        for ask in self.asks.iter_mut().filter(|ask| ask.wanted) {
            let (count, left_out) = lists.next()?;
            offers.clear();
            for at in next..next + count {
                offers.push(offer(at)?);
            }
            next += offers.len();
            ask.shortlist.add(&offers, left_out, self.settings.rules(), &self.contenders);
        }
        Some(())
    }

    /// Runs the auctions in order, and gives all awards with how many each query got.
    ///
    /// If a list was too short, it gives nothing, and the next [`Book::request`] asks deeper. The
    /// run goes on past that query anyway, to find the other short lists for the same request.
    pub fn auction<'a>(
        &mut self,
        queries: impl Iterator<Item = &'a Query>,
    ) -> Option<(Vec<Award>, Vec<usize>)> {
        let is_first = !std::mem::replace(&mut self.has_run, true);
        for ask in &mut self.asks {
            ask.wanted = false;
            ask.shortlist.rewind();
        }
        let mut market = Market::new(self.settings.rules(), self.contenders.clone());
        let (mut awards, mut counts, mut proven) = (Vec::new(), Vec::new(), true);
        for query in queries {
            let Ask { shortlist, reserve, wanted, .. } = &mut self.asks[query.ask];
            let (slots, placed, before) = (query.open_slots(), &query.placed(), awards.len());
            if market.run(Auction { shortlist, slots, reserve: *reserve, placed }, &mut awards)
                == Outcome::Unproven
            {
                (*wanted, proven) = (true, false);
            }
            counts.push(awards.len() - before);
        }
        for ask in self.asks.iter_mut().filter(|ask| ask.wanted) {
            (ask.depth, ask.shortlist) = (deeper(ask.depth, is_first), Shortlist::default());
        }
        proven.then_some((awards, counts))
    }

    /// Call once every auction is proven.
    pub fn teach(&self, depths: &mut Depths) {
        for Ask { text, ranks, repeats, depth, shortlist, .. } in &self.asks {
            let depth = shortlist.reach().map_or(*depth, |share| ample(*depth, share));
            depths.learn(&self.texts[text.clone()], (*ranks, *repeats), depth, self.queries);
        }
    }

    pub fn contenders(&self) -> usize {
        self.contenders.len()
    }

    pub fn position(&self, bidder_id: &str) -> Option<usize> {
        self.positions.get(bidder_id).copied()
    }

    pub fn shard_of(&self, contender: usize) -> ShardId {
        self.sources[contender].shard
    }

    /// What an award's charge needs besides its placement, when it is for a request id.
    pub fn debt(&self, award: &Award, number: u64) -> Debt {
        let source = &self.sources[award.offer.contender];
        let window = i64::from(self.settings.request_id_window_seconds);
        let valid_until = source.time + window + VERDICT_SLACK_SECONDS;
        Debt {
            revision: source.revision,
            settings_version: self.settings.version,
            // A shard checks for the amount anyway, so this is mostly left out.
            needs_micros: if award.cover > award.expected() { award.cover.get() } else { 0 },
            key: Some(ChargeKey { number, valid_until }),
        }
    }

    /// A placement, still without its token.
    pub fn placement(&self, award: &Award) -> Placement {
        Placement {
            bidder_id: self.contenders[award.offer.contender].id.as_str().into(),
            ad_id: self.ads.get(award.offer.ad as usize).cloned().unwrap_or_default(),
            price_micros: award.price.get(),
            token: String::new(),
            billing: self.sources[award.offer.contender].billing.into(),
            expected_micros: award.expected().get(),
        }
    }

    /// A charge for no showings yet.
    pub fn empty_charge(&self, contender: usize) -> Charge<'_> {
        Charge {
            bidder_id: self.contenders[contender].id.as_str(),
            revision: self.sources[contender].revision,
            settings_version: self.settings.version,
            ..Charge::default()
        }
    }
}
