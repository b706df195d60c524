//! Answers a router's request with the shard's best few offers on each of its filters.

use std::collections::BTreeSet;

use allot_auction::{Demand, LeftOut, Market, PREFETCH_BATCH, prefetch};
use allot_ledger::Ledger;
use allot_protocol::pb::{Filters, Opened, Opening, ScoreReply, ScoreRequest};
use allot_protocol::{Filter, Settings};
use foldhash::HashMap;

use crate::Scorer;
use crate::cache::ScoreCache;
use crate::index::{BidIndex, Posting};
use crate::lists::{List, Lists, Matched, Needs};
use crate::matcher::{Matcher, names_of};
use crate::reply::{blocked_by, look_up_ids, mark_moves, push_offers, push_seen, seen};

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

/// The most that a list is lengthened for the bidders that a user may bring to their caps.
const MOST_CAPPED_RANKS: u32 = 256;

/// With a few words each, they have [`PREFETCH_BATCH`] keywords.
const PREFETCHED_FILTERS: usize = 10;

impl Scorer {
    /// Lists the best offers under the router's settings, unless the ledger's are newer.
    pub fn score(&mut self, ledger: &Ledger, request: &ScoreRequest) -> ScoreReply {
        let ours = ledger.settings();
        let mut reply = ScoreReply {
            settings: Some(**ours),
            monotonic_time: ledger.monotonic_time(),
            ..ScoreReply::default()
        };
        let settings = request.settings.filter(|theirs| theirs.version >= ours.version);
        let Some(Ok(settings)) = settings.map(Settings::try_from) else { return reply };

        self.count_queries(ledger, request.queries.into());
        if let Some(opening) = request.opening {
            reply.opened = Some(self.open(opening));
        } else {
            let slots = request.slots.iter().map(|slots| *slots as usize).sum();
            let most_steps = self.allowance(slots + request.spared_slots as usize);
            let steps =
                self.list_or_isolate(ledger, &settings, request, (slots, most_steps), &mut reply);
            reply.work = steps as f32 / most_steps as f32;
            self.steps += steps;
        }
        look_up_ids(ledger, &request.keys, &mut reply);
        mark_moves(ledger, request.epoch, &mut reply);
        reply
    }

    /// The leader's part of a large round, whose offers another replica may list.
    fn open(&mut self, Opening { slots, wants_keywords }: Opening) -> Opened {
        let keys = &self.index.summary_keys;
        self.cache.slots += u64::from(slots);
        Opened {
            slots_scored: self.cache.slots,
            keywords_hash: keys.hash(),
            keywords: if wants_keywords { keys.summary().0 } else { Vec::new() },
        }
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

    pub(crate) fn list_offers(
        &mut self,
        ledger: &Ledger,
        settings: &Settings,
        request: &ScoreRequest,
        (slots, most_steps): (usize, usize),
        reply: &mut ScoreReply,
    ) -> usize {
        let own_slots = slots + request.spared_slots as usize;
        let all_slots = own_slots + request.other_slots as usize;
        let rounds = (all_slots as f64 / own_slots as f64).min(MOST_ROUNDS);
        self.cache.slots = match request.slots_scored {
            0 => self.cache.slots + slots as u64,
            counted => counted,
        };
        self.cache.prepare(ledger, settings.rules().policy());
        let mut users = HashMap::default();
        let (mut lists, mut steps) =
            group((ledger, &self.index), settings, request, most_steps, &mut users);
        for list in lists.all.iter().take_while(|_| ledger.rates_epoch() > 0) {
            if list.first_filter > 0 && steps > most_steps {
                lists.used.truncate(list.first_filter);
                break;
            }
            steps += lists
                .key(list)
                .sources()
                .map(|id| self.index.update_rates(ledger, id))
                .sum::<usize>();
        }
        let index = &self.index;

        let pass = self.cache.next_pass();
        let mut matcher = Matcher::new((ledger, index), settings, &mut self.cache);
        let mut offers = Vec::new();
        for (at, list) in lists.all.iter().enumerate() {
            if list.first_filter >= lists.used.count() {
                break;
            }
            // The first filter is always answered, so every round makes progress.
            if list.first_filter > 0 && steps + matcher.steps() > most_steps {
                lists.used.truncate(list.first_filter);
                break;
            }
            if at % PREFETCH_BATCH == 0 {
                prefetch_lists(
                    index,
                    matcher.cache,
                    &lists,
                    lists.all[at..].iter().take(PREFETCH_BATCH),
                );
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
            push_offers((ledger, index), matcher.cache, pass, &offers, reply);
            steps += STEPS_PER_OFFER * offers.len();
        }
        steps += matcher.steps();
        push_seen(ledger, &self.cache, pass, users.into_keys(), reply);

        for &keyword in &lists.ignored {
            let blocked = blocked_by(index, &self.cache, pass, keyword);
            steps += 4 * index.keywords[keyword].negatives.as_ref().map_or(0, |it| it.all.len());
            reply.blocked.get_or_insert_default().push(blocked);
        }
        (reply.lists, reply.negatives) = (Some(lists.used), Some(lists.ignored_by));
        steps
    }

    /// Brings the rates of all that a filter matches up to date.
    pub(crate) fn update_rates(&mut self, ledger: &Ledger, filter: Filter<'_>) {
        if ledger.rates_epoch() > 0 {
            let mut matched = Matched::default();
            matched.find((ledger, &self.index), ledger.settings().rules().policy(), filter);
            // An explanation shows the keywords' bids even where only candidates may win.
            let (key, ads) = (matched.key(), matched.key().candidate_ads());
            let ids: Vec<_> = key.keywords.iter().copied().chain(ads).collect();
            self.steps +=
                ids.into_iter().map(|id| self.index.update_rates(ledger, id)).sum::<usize>();
        }
    }

    /// A market with every offer on some filters, for a caller in the same process. It has one list
    /// for each filter, in order. The revisions are what a charge must name, for each contender.
    pub fn market<'a>(
        &mut self,
        ledger: &Ledger,
        filters: impl Iterator<Item = Filter<'a>>,
    ) -> (Market, Vec<u64>) {
        let filters: Vec<_> = filters.collect();
        filters.iter().for_each(|filter| self.update_rates(ledger, *filter));
        let (source, rules) = ((ledger, &self.index), ledger.settings().rules());
        self.cache.prepare(ledger, rules.policy());
        let pass = self.cache.next_pass();
        let mut matcher = Matcher::new(source, ledger.settings(), &mut self.cache);
        let (mut market, mut revisions) = (Market::new(rules), Vec::new());
        let (mut matched, mut offers) = (Matched::default(), Vec::new());
        for filter in &filters {
            matched.find(source, rules.policy(), *filter);
            matcher.list(matched.key(), Demand::ALL, false, &mut offers);
            for offer in &mut offers {
                let cached = &mut matcher.cache.details[offer.contender];
                if cached.listed.0 != pass {
                    cached.listed = (pass, revisions.len() as u32);
                    revisions.push(cached.revision);
                    market.add_contenders([matcher
                        .cache
                        .exact(ledger, offer.contender)
                        .into_owned()]);
                }
                let (ad, keyword) = names_of(source.1, offer);
                (offer.ad, offer.keyword) = (market.names.add(ad), market.names.add(keyword));
                offer.contender = matcher.cache.details[offer.contender].listed.1 as usize;
            }
            market.add_list(0, offers.iter().copied(), LeftOut::Nothing);
        }
        let users: BTreeSet<_> =
            filters.iter().filter_map(|it| Some(it.context.read()?.user)).collect();
        for (user, at, placements) in seen(ledger, &self.cache, pass, users.into_iter()) {
            market.count_placements(user, at as usize, placements);
        }
        (market, revisions)
    }
}

/// Matches the filters, or as many as their part of a request's work allows, and counts the steps. If any
/// bidder has a cap, `users` gets each user with its slots.
fn group(
    source: (&Ledger, &BidIndex),
    settings: &Settings,
    request: &ScoreRequest,
    most_steps: usize,
    users: &mut HashMap<u64, u32>,
) -> (Lists, usize) {
    let (mut lists, mut matched, mut steps) = (Lists::default(), Matched::default(), 0);
    let filters: Vec<_> = request.filters.iter().flat_map(Filters::iter).collect();
    let needs = request.ranks.iter().zip(&request.slots);
    // Looking candidates up is much of the work of a request that has them.
    let has_contexts = request.filters.as_ref().is_some_and(|it| !it.contexts.is_empty());
    let most_steps = if has_contexts { most_steps * 2 / 3 } else { REQUEST_STEPS / 2 };
    for (at, (filter, (&ranks, &slots))) in filters.iter().zip(needs).enumerate() {
        if steps > most_steps {
            break;
        }
        if at % PREFETCHED_FILTERS == 0 {
            let next = filters[at..].iter().take(PREFETCHED_FILTERS).map(|it| it.text);
            source.1.keywords.prefetch(next, |it| (it.postings.len(), it.negatives.is_some()));
        }
        steps += matched.find(source, settings.rules().policy(), *filter);
        let least_offers = request.least_offers.get(at).copied().unwrap_or(0);
        let mut needs = Needs { ranks, slots, least_offers };
        let context = filter.context.read().filter(|_| !source.0.frequency().keys().is_empty());
        if let Some(user) = context.map(|it| it.user).filter(|user| *user != 0) {
            // Each of the user's earlier slots in this request may bring a bidder to its cap.
            let all = users.entry(user).or_default();
            *all = all.saturating_add(slots);
            needs.ranks = ranks.saturating_add(all.saturating_sub(ranks).min(MOST_CAPPED_RANKS));
        }
        lists.add(source.1, &mut matched, needs, filters.len() > FEW_FILTERS);
    }
    (lists, steps)
}

/// Reads what making these lists will need first.
fn prefetch_lists<'a>(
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
    prefetch(postings.clone().flat_map(spread));
    let ScoreCache { discounts, details, contenders, spend_rates, .. } = cache;
    let bidders = postings.flat_map(|all| all.iter().take(FIRST[1])).map(|it| it.bidder.index());
    prefetch(bidders.map(|at| {
        (discounts[at], details[at].found_in, contenders[at].discount(), spend_rates[at])
    }));
}
