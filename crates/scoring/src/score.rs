//! Answers a router's request with the shard's best few offers on each of its filters.

use allot_auction::{AT_ONCE, Demand, KeywordId, LeftOut, Market, Offer, warm};
use allot_ledger::{Handle, Ledger};
use allot_wire::pb::{Filters, Plan, RequestKey, ScoreReply, ScoreRequest};
use allot_wire::{Filter, Settings};
use prost::Message;

use crate::Scorer;
use crate::cache::ScoreCache;
use crate::index::{BidIndex, Negative, Posting};
use crate::lists::{List, Lists, Matched, Needs};
use crate::matcher::Matcher;

/// The work on one request, after which its later filters are left for another. It is about 10 ms.
const REQUEST_STEPS: usize = 4 << 20;
/// A large request whose queries repeat is cheap for each of them, but only if it is done whole. So it
/// may take this much more for each slot, up to the most, unless small requests would wait for it.
const STEPS_PER_SLOT: usize = 4096;
const MOST_REQUEST_STEPS: usize = 3 * REQUEST_STEPS;
/// After a request of up to so many slots, more like it are expected during this many others.
const SMALL_SLOTS: usize = 128;
const SMALL_LASTS: u8 = 8;
/// What an offer costs to send, and the router to read.
const STEPS_PER_OFFER: usize = 32;
/// So few filters have little to share, and one list each is shorter.
const FEW_FILTERS: usize = 4;
/// A list is expected to be as popular in a router's other rounds as in this one, but in a small
/// round that says little. So its slots count at most this many times.
const MOST_ROUNDS: f64 = 3.0;

/// With a few words each, they have [`AT_ONCE`] keywords.
const PREFETCHED_FILTERS: usize = 10;

impl Scorer {
    /// Lists the best offers under the router's settings, unless the ledger's are newer.
    pub fn score(&mut self, ledger: &Ledger, request: &ScoreRequest) -> ScoreReply {
        let ours = ledger.settings();
        let mut reply = ScoreReply {
            settings: Some(**ours),
            steady_time: ledger.steady_time(),
            ..ScoreReply::default()
        };
        let settings = request.settings.filter(|theirs| theirs.version >= ours.version);
        let Some(Ok(settings)) = settings.map(Settings::try_from) else { return reply };

        self.count_queries(ledger, request.queries.into());
        let slots = request.slots.iter().map(|slots| *slots as usize).sum();
        let most_steps = self.allowance(slots);
        let steps = self.list_offers(ledger, &settings, request, (slots, most_steps), &mut reply);
        reply.work = steps as f32 / most_steps as f32;
        self.steps += steps;
        look_up_ids(ledger, &request.keys, &mut reply);
        reply
    }

    /// The steps that a request may take.
    fn allowance(&mut self, slots: usize) -> usize {
        self.expects_small =
            if slots <= SMALL_SLOTS { SMALL_LASTS } else { self.expects_small.saturating_sub(1) };
        match self.expects_small {
            0 => (REQUEST_STEPS + STEPS_PER_SLOT * slots).min(MOST_REQUEST_STEPS),
            _ => REQUEST_STEPS,
        }
    }

    fn list_offers(
        &mut self,
        ledger: &Ledger,
        settings: &Settings,
        request: &ScoreRequest,
        (slots, most_steps): (usize, usize),
        reply: &mut ScoreReply,
    ) -> usize {
        let (index, rules) = (&self.index, settings.rules());
        let all_slots = slots + request.other_slots as usize;
        let rounds = (all_slots as f64 / slots as f64).min(MOST_ROUNDS);
        self.cache.prepare(ledger, rules.policy(), slots);
        let (mut lists, mut steps) = group((ledger, index), settings, request);

        let turn = self.cache.next_turn();
        let mut matcher = Matcher::new((ledger, index), rules, &mut self.cache);
        let mut offers = Vec::new();
        for (at, list) in lists.all.iter().enumerate() {
            // The first filter is always answered, so every round makes progress.
            if list.first_filter > 0 && steps + matcher.steps() > most_steps {
                lists.used.truncate(list.first_filter);
                break;
            }
            if at % AT_ONCE == 0 {
                prefetch(index, matcher.cache, &lists, lists.all[at..].iter().take(AT_ONCE));
            }
            let Needs { ranks, slots, least_offers } = list.needs;
            let demand = Demand {
                ranks: ranks.max(1) as usize,
                slots: f64::from(slots) * rounds,
                all_slots,
                margin: request.margin.into(),
                least: least_offers as usize,
            };
            let left_out = matcher.list(lists.key(list), demand, list.overlaps, &mut offers);
            reply.push_list(offers.len(), left_out);
            offers.iter().for_each(|it| push_offer(index, matcher.cache, turn, *it, reply));
            steps += STEPS_PER_OFFER * offers.len();
        }
        steps += matcher.steps();

        for &keyword in &lists.ignored {
            let blocked = blocked_by(index, &self.cache, turn, keyword);
            steps += 4 * index.keywords[keyword].negatives.as_ref().map_or(0, |it| it.all.len());
            reply.blocked.get_or_insert_default().push(blocked);
        }
        (reply.lists, reply.negatives) = (Some(lists.used), Some(lists.ignored_by));
        steps
    }

    /// A market with every offer on some filters, for a caller in the same process. It has one list
    /// for each filter, in order. The revisions are what a charge must name, for each contender.
    pub fn market<'a>(
        &mut self,
        ledger: &Ledger,
        filters: impl Iterator<Item = Filter<'a>>,
    ) -> (Market, Vec<u64>) {
        let (source, rules) = ((ledger, &self.index), ledger.settings().rules());
        self.cache.prepare(ledger, rules.policy(), 0);
        let turn = self.cache.next_turn();
        let mut matcher = Matcher::new(source, rules, &mut self.cache);
        let (mut market, mut revisions) = (Market::new(rules), Vec::new());
        let (mut matched, mut offers) = (Matched::default(), Vec::new());
        for filter in filters.collect::<Vec<_>>() {
            matched.find(source, rules.policy(), filter);
            matcher.list(matched.key(), Demand::ALL, false, &mut offers);
            for offer in &mut offers {
                let note = &mut matcher.cache.notes[offer.contender];
                if note.listed.0 != turn {
                    note.listed = (turn, revisions.len() as u32);
                    revisions.push(note.revision);
                    market.add_contenders([matcher.cache.contenders[offer.contender].clone()]);
                }
                offer.contender = note.listed.1 as usize;
            }
            market.add_list(0, offers.iter().copied(), LeftOut::Nothing);
        }
        (market, revisions)
    }
}

/// Matches the filters, or as many as half a request's work allows, and counts the steps.
fn group(
    source: (&Ledger, &BidIndex),
    settings: &Settings,
    request: &ScoreRequest,
) -> (Lists, usize) {
    let (mut lists, mut matched, mut steps) = (Lists::default(), Matched::default(), 0);
    let filters: Vec<_> = request.filters.iter().flat_map(Filters::iter).collect();
    let needs = request.ranks.iter().zip(&request.slots);
    for (at, (filter, (&ranks, &slots))) in filters.iter().zip(needs).enumerate() {
        if steps > REQUEST_STEPS / 2 {
            break;
        }
        if at % PREFETCHED_FILTERS == 0 {
            let next = filters[at..].iter().take(PREFETCHED_FILTERS).map(|it| it.text);
            source.1.keywords.prefetch(next, |it| (it.postings.len(), it.negatives.is_some()));
        }
        steps += matched.find(source, settings.rules().policy(), *filter);
        let least_offers = request.least_offers.get(at).copied().unwrap_or(0);
        let needs = Needs { ranks, slots, least_offers };
        lists.add(source.1, &mut matched, needs, filters.len() > FEW_FILTERS);
    }
    (lists, steps)
}

/// Reads what making these lists will need first.
fn prefetch<'a>(
    index: &'a BidIndex,
    cache: &ScoreCache,
    lists: &Lists,
    next: impl Iterator<Item = &'a List> + Clone,
) {
    /// Of a list's keywords, and of a keyword's bids.
    const FIRST: [usize; 2] = [4, 8];
    let keywords = next.flat_map(|list| lists.key(list).keywords.iter().take(FIRST[0]));
    let postings = keywords.map(|id| &index.keywords[*id].postings);
    let spread = |all: &'a Vec<Posting>| all.iter().step_by(2).take(FIRST[1]).map(|it| it.bidder);
    warm(postings.clone().flat_map(spread));
    let ScoreCache { discounts, notes, contenders, spend_rates, .. } = cache;
    let bidders = postings.flat_map(|all| all.iter().take(FIRST[1])).map(|it| it.bidder.index());
    warm(
        bidders.map(|at| {
            (discounts[at], notes[at].found_in, contenders[at].discount(), spend_rates[at])
        }),
    );
}

#[inline]
fn push_offer(
    index: &BidIndex,
    cache: &mut ScoreCache,
    turn: u64,
    offer: Offer,
    reply: &mut ScoreReply,
) {
    let (note, contenders) =
        (&mut cache.notes[offer.contender], reply.contenders.get_or_insert_default());
    if note.listed.0 != turn {
        note.listed = (turn, contenders.count() as u32);
        contenders.push(&cache.contenders[offer.contender], note.revision, note.billing);
    }
    let ad_id = (offer.ad > 0).then(|| &*index.bid(Handle::at(offer.contender), offer.place).ad_id);
    reply.push_offer(Offer { contender: note.listed.1 as usize, ..offer }, ad_id);
}

/// The positions in this turn's reply of the bidders that a negative keyword blocks.
fn blocked_by(index: &BidIndex, cache: &ScoreCache, turn: u64, keyword: KeywordId) -> Vec<u32> {
    let negatives = index.keywords[keyword].negatives.iter().flat_map(|it| &it.all);
    let listed = negatives.filter_map(|Negative(bidder, generation, _)| {
        let note = &cache.notes[bidder.index()];
        (note.listed.0 == turn && note.generation == Some(*generation)).then_some(note.listed.1)
    });
    let mut listed: Vec<_> = listed.collect();
    listed.sort_unstable();
    listed
}

fn look_up_ids(ledger: &Ledger, keys: &[u64], reply: &mut ScoreReply) {
    for some in keys.as_chunks().0.chunks(AT_ONCE) {
        warm(some.iter().map(|&[high, low, _]| ledger.recorded(RequestKey { high, low })));
        for &[high, low, theirs] in some {
            let key = RequestKey { high, low };
            let Some(plan) = ledger.recorded(key) else { continue };
            let decisions = reply.decisions.get_or_insert_default();
            match Plan::decode(plan).unwrap_or_default().fingerprint {
                fingerprint if fingerprint == theirs => decisions.push_recorded(key, plan),
                // Another request's plan may be a hundred times the size that the round allows for.
                fingerprint => decisions.push(key, &Plan { fingerprint, ..Plan::default() }),
            }
        }
    }
    reply.ids_full = !keys.is_empty() && ledger.ids_fill_their_memory();
}
