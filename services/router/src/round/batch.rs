//! One round's distinct filters, the shards' offers on them, and the auctions. No I/O, no clock.

use allot_api::v1::{Billing, Placement};
use allot_auction::{
    Auction, Award, BidderId, ListId, Market, Micros, Offer, PREFETCH_BATCH, Prices,
};
use allot_panics::{Work, catch};
use allot_protocol::pb::{ChargeKey, Counting, Groups, PendingCharge, ScoreReply, ScoreRequest};
use allot_protocol::{Charge, Partition, Settings, ShardId, UserKey};
use foldhash::HashMap;

use super::distinct_filters::DistinctFilters;
use super::moving::Moving;
use super::unconfirmed::{Spend, Spent};
use crate::query::Query;

/// A result outlives its record by this much, which covers the time from score to record.
const RESULT_SLACK_SECONDS: i64 = 5;

/// Gives each query with an open slot its filter's place in the request, or none after `most`.
pub fn request<'a>(
    settings: &Settings,
    queries: impl Iterator<Item = &'a mut Query>,
    most: usize,
) -> ScoreRequest {
    let mut request = ScoreRequest { settings: Some(**settings), ..ScoreRequest::default() };
    let mut filters = DistinctFilters::default();
    let mut queries = queries.filter(|query| query.open_slots() > 0);
    for query in queries.by_ref().take(most) {
        let (slots, least_offers) = (query.open_slots(), query.least_offers);
        let ranks = settings.rules().ranks_needed(slots) + query.slots.len();
        request.queries += u32::from(!std::mem::replace(&mut query.is_counted, true));
        let at = filters.place_of(query.params.filter(settings));
        if at == request.ranks.len() {
            request.ranks.push(0);
            request.slots.push(0);
        }
        query.filter = at;
        request.ranks[at] = request.ranks[at].max(ranks as u32);
        request.slots[at] += slots as u32;
        if least_offers > 0 {
            let all = &mut request.least_offers;
            all.resize(all.len().max(at + 1), 0);
            all[at] = all[at].max(least_offers);
        }
    }
    queries.for_each(|query| query.filter = usize::MAX);
    ScoreRequest { filters: Some(filters.all), ..request }
}

/// What a charge needs to know of a contender.
struct Source {
    shard: ShardId,
    revision: u64,
    billing: Billing,
    /// The shard's monotonic time.
    time: i64,
    /// A position in the batch's, if it has a frequency cap.
    user_key: Option<u32>,
}

/// For each filter: numbers from all the shards' replies.
#[derive(Default)]
struct ByFilter {
    /// Where each filter's numbers end.
    ends: Vec<u32>,
    items: Vec<u32>,
}

impl ByFilter {
    /// Each shard's groups come with what to add to their numbers.
    fn join(shards: &[(Groups, u32)], filters: usize) -> Self {
        let mut rests: Vec<_> = shards.iter().map(|(groups, base)| (groups.iter(), base)).collect();
        let mut joined = Self::default();
        for _ in 0..filters.min(shards.iter().map(|it| it.0.count()).max().unwrap_or(0)) {
            for (groups, base) in &mut rests {
                joined.items.extend(groups.next().unwrap_or_default().iter().map(|it| it + **base));
            }
            joined.ends.push(joined.items.len() as u32);
        }
        joined
    }

    fn get(&self, filter: usize) -> &[u32] {
        let Some(end) = self.ends.get(filter) else { return &[] };
        let start = filter.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.items[start as usize..*end as usize]
    }
}

/// Why a query has no auction in this round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undecided {
    /// A shard had no time for its filter, or the router none for its auction.
    OutOfTime,
    Unproven,
    /// It was left out of the request.
    NotAsked,
    /// A bidder on its lists, or its request id, is changing shards.
    Moving,
    /// It has caused a panic, here or on a shard, and is not to be tried again.
    Failed,
}

pub struct AuctionBatch {
    pub settings: Settings,
    market: Market,
    sources: Vec<Source>,
    positions: HashMap<BidderId, usize>,
    user_keys: Vec<UserKey>,
    /// How many filters every shard has answered for.
    pub scored: usize,
    /// The filters that a shard has failed on.
    failed: Vec<u32>,
    lists: ByFilter,
    /// Positions in `blocked`.
    negatives: ByFilter,
    /// The contenders that each negative keyword blocks.
    blocked: Vec<Vec<usize>>,
    /// What these auctions have taken from each contender.
    spent: Vec<Micros>,
    /// The users and contenders of their placements that count towards caps.
    capped: Vec<(u64, usize)>,
    pub moving: Moving,
}

impl AuctionBatch {
    pub fn empty(settings: Settings) -> Self {
        let (sources, positions, lists, negatives, blocked, spent, capped, user_keys) =
            Default::default();
        let market = Market::new(settings.rules());
        Self {
            settings,
            market,
            sources,
            positions,
            user_keys,
            capped,
            scored: 0,
            failed: Vec::new(),
            moving: Moving::default(),
            lists,
            negatives,
            blocked,
            spent,
        }
    }

    /// Takes the replies to one request. `None` if one does not hold together.
    pub fn new(
        settings: Settings,
        replies: Vec<(ShardId, ScoreReply)>,
        moving: Moving,
    ) -> Option<Self> {
        let mut batch = Self { scored: usize::MAX, moving, ..Self::empty(settings) };
        let sum = |count: fn(&ScoreReply) -> usize| replies.iter().map(|it| count(&it.1)).sum();
        batch.market.reserve(sum(|it| it.list_lengths.len()), sum(|it| it.offer_places.len()));
        batch.positions.reserve(sum(|it| it.contenders.as_ref().map_or(0, |it| it.count())));
        let (mut lists, mut negatives) = (Vec::new(), Vec::new());
        for (shard, mut reply) in replies {
            let [used, ignored] =
                [&mut reply.lists, &mut reply.negatives].map(|it| it.take().unwrap_or_default());
            let (first_list, first_blocked) =
                (batch.market.next_list(), batch.blocked.len() as u32);
            batch.failed.append(&mut reply.failed_filters);
            batch.add(shard, reply)?;
            let fit = |groups: &Groups, count: u32| groups.items.iter().all(|it| *it < count);
            fit(&used, batch.market.next_list() - first_list).then_some(())?;
            fit(&ignored, batch.blocked.len() as u32 - first_blocked).then_some(())?;
            batch.scored = batch.scored.min(used.iter().count());
            lists.push((used, first_list));
            negatives.push((ignored, first_blocked));
        }
        batch.lists = ByFilter::join(&lists, batch.scored);
        batch.negatives = ByFilter::join(&negatives, batch.scored);
        batch.spent = vec![Micros::ZERO; batch.sources.len()];
        Some(batch)
    }

    fn add(&mut self, shard: ShardId, mut reply: ScoreReply) -> Option<()> {
        let (first, listed) = (self.sources.len(), reply.contenders.take().unwrap_or_default());
        let contenders = listed.typed(self.settings.rules().policy());
        let first_key = self.user_keys.len() as u32;
        self.user_keys.extend(reply.user_keys.iter().map_while(|key| UserKey::from_bytes(key)));
        let mut user_keys =
            reply.contender_user_keys.iter().map(|it| Some(first_key + it.checked_sub(1)?));
        self.market.add_contenders(contenders.map(|(contender, revision, billing)| {
            // Two shards may list a bidder that is moving. The one that says so takes no charge.
            let other = self.positions.insert(contender.id.clone(), self.sources.len());
            if let Some(other) = other.filter(|it| !self.moving.contenders.contains(it)) {
                self.positions.insert(contender.id.clone(), other);
            }
            self.sources.push(Source {
                shard,
                revision,
                billing,
                time: reply.monotonic_time,
                user_key: user_keys.next().flatten(),
            });
            contender
        }));
        let count = (self.sources.len() - first) as u32;
        self.moving
            .contenders
            .extend(reply.moving_contenders.iter().map(|it| first + *it as usize));
        reply
            .offer_contenders
            .iter()
            .chain(&reply.seen_contenders)
            .all(|it| *it < count)
            .then_some(())?;
        let seen = reply.seen_users.iter().zip(&reply.seen_contenders).zip(&reply.seen_placements);
        seen.for_each(|((user, at), placements)| {
            self.market.count_placements(*user, first + *at as usize, *placements)
        });

        let names_before = self.market.names.count();
        self.market.names.extend(&reply.names, &reply.name_lengths);
        let name = |number: u32| if number == 0 { 0 } else { names_before.saturating_add(number) };
        let mut offers = reply.offers().map(|offer| Offer {
            contender: first + offer.contender,
            ad: name(offer.ad),
            keyword: name(offer.keyword),
            ..offer
        });
        for (length, left_out) in reply.offer_lists() {
            self.market.add_list(shard.0, offers.by_ref().take(length), left_out);
        }
        let blocked = reply.blocked.iter().flat_map(Groups::iter);
        self.blocked.extend(blocked.map(|all| all.iter().map(|it| first + *it as usize).collect()));
        Some(())
    }

    /// Takes out of the budgets what a shard had not seen when it replied.
    pub fn deduct(&mut self, spend: &Spend) {
        for (bidder, user) in &spend.spent.users {
            if let Some(contender) = self.positions.get(bidder) {
                self.market.count_placements(*user, *contender, 1);
            }
        }
        for (bidder, amount) in &spend.spent.amounts {
            if let Some(contender) = self.positions.get(bidder) {
                self.market.pay(*contender, *amount);
            }
        }
        for (wallet, amount) in &spend.spent.wallets {
            self.market.pay_from_wallet(*wallet, *amount);
        }
    }

    /// Reads what the auctions of a few queries will need first.
    pub fn prefetch(&self, queries: &[Query]) {
        let lists = queries.iter().flat_map(|query| self.lists.get(query.filter)).copied();
        self.market.prefetch(lists.take(4 * PREFETCH_BATCH));
    }

    /// Whether any of a query's lists has a bidder that is moving.
    pub fn lists_moving_bidder(&self, query: &Query) -> bool {
        let mut offers =
            self.lists.get(query.filter).iter().flat_map(|list| self.market.listed(*list));
        offers.any(|offer| self.moving.contenders.binary_search(&offer.contender).is_ok())
    }

    /// Fills a query's open slots. Call in the order of the queries.
    pub fn auction(
        &mut self,
        query: &Query,
        without_moving: bool,
        awards: &mut Vec<Award>,
    ) -> Result<Prices, Undecided> {
        if query.filter >= self.scored {
            let was_asked = query.filter < usize::MAX;
            return Err(if was_asked { Undecided::OutOfTime } else { Undecided::NotAsked });
        } else if self.failed.contains(&(query.filter as u32)) {
            return Err(Undecided::Failed);
        }
        let excluded =
            self.negatives.get(query.filter).iter().map(|it| &*self.blocked[*it as usize]);
        let excluded = excluded.chain(without_moving.then_some(&*self.moving.contenders));
        let lists: &[ListId] = self.lists.get(query.filter);
        let auction = Auction {
            lists,
            excluded: &excluded.collect::<Vec<_>>(),
            slots: query.open_slots(),
            placed: &query.placed(),
            ..query.params.auction(&self.settings)
        };
        awards.clear();
        // After a panic the budgets here may be too low, and the shards check every charge anyway.
        let run = catch(Work::Scoring, || self.market.run(auction, awards));
        let prices = run.map_err(|_| Undecided::Failed)?.map_err(|_| Undecided::Unproven)?;
        for award in awards {
            let spent = &mut self.spent[award.offer.contender];
            *spent = spent.plus(award.expected());
            if auction.user != 0 && award.terms.cap > 0 {
                self.capped.push((auction.user, award.offer.contender));
            }
        }
        Ok(prices)
    }

    /// A measure of the work done so far.
    pub fn steps(&self) -> usize {
        self.market.steps()
    }

    /// What the auctions have taken from each bidder, by shard.
    pub fn spent(&self, shards: usize) -> Vec<Spent> {
        let mut by_shard = vec![Spent::default(); shards];
        let all = self.market.contenders().iter().zip(&self.sources).zip(&self.spent);
        for ((contender, source), spent) in all.filter(|(_, spent)| **spent > Micros::ZERO) {
            by_shard[source.shard.0].amounts.push((contender.id.clone(), *spent));
        }
        for (at, wallet, spent) in self.market.spent_from_wallets() {
            by_shard[self.shard_of(at).0].wallets.push((wallet, spent));
        }
        for &(user, at) in &self.capped {
            by_shard[self.shard_of(at).0]
                .users
                .push((self.market.contenders()[at].id.clone(), user));
        }
        by_shard
    }

    pub fn contenders(&self) -> usize {
        self.sources.len()
    }

    pub fn position(&self, bidder_id: &str) -> Option<usize> {
        self.positions.get(bidder_id).copied()
    }

    /// Whether a placement could be refused as part of a sum, though not in its own turn: its price is
    /// above what pacing has left its bidder after the auctions so far, or its wallet is nearly empty.
    pub fn needs_own_charge(&self, contender: usize, cover: Micros) -> bool {
        self.market.contenders()[contender].funds.needs_lead(cover)
            || self.market.is_wallet_nearly_empty(contender)
    }

    pub fn shard_of(&self, contender: usize) -> ShardId {
        self.sources[contender].shard
    }

    /// What an award of a query counts towards.
    #[inline]
    pub fn counting(&self, award: &Award, query: &Query) -> Counting {
        let key = (award.terms.cap > 0)
            .then(|| self.user_keys.get(self.sources[award.offer.contender].user_key? as usize))
            .flatten();
        let user = key.and_then(|key| {
            Some(key.hash(Some(query.params.auction(&self.settings).user).filter(|it| *it != 0)?))
        });
        let learns = self.settings.learns() && award.terms.pays_per_click;
        Counting {
            user: user.unwrap_or(0),
            weight_ppm: if learns { award.weight.millionths() } else { 0 },
            in_breakdowns: self.settings.breakdown_days() > 0,
            wallet_partition: Partition::number_of_wallet(
                self.market.contenders()[award.offer.contender].wallet,
            ),
        }
    }

    /// What an award's charge needs besides its placement, when it is for a request id.
    pub fn pending_charge(
        &self,
        award: &Award,
        number: u64,
        counting: Counting,
        epoch: u64,
    ) -> PendingCharge {
        let source = &self.sources[award.offer.contender];
        let window = i64::from(self.settings.request_id_window_seconds);
        let valid_until = source.time + window + RESULT_SLACK_SECONDS;
        PendingCharge {
            revision: source.revision,
            settings_version: self.settings.version,
            // A shard checks for the amount anyway, so this is mostly left out.
            needs_micros: if award.cover > award.expected() { award.cover.get() } else { 0 },
            key: Some(ChargeKey { number, valid_until }),
            epoch,
            shard: if epoch == 0 { 0 } else { source.shard.0 as u32 },
            counting: Some(counting).filter(|it| *it != Counting::default()),
        }
    }

    /// A placement, still without its token.
    pub fn placement(&self, award: &Award) -> Placement {
        Placement {
            bidder_id: self.market.contenders()[award.offer.contender].id.as_str().into(),
            ad_id: self.market.names.get(award.offer.ad).into(),
            keyword: self.market.names.get(award.offer.keyword).into(),
            price_micros: award.price.get(),
            token: String::new(),
            billing: self.sources[award.offer.contender].billing.into(),
            expected_micros: award.expected().get(),
        }
    }

    /// A charge for no placements yet.
    pub fn empty_charge(&self, contender: usize) -> Charge<'_> {
        Charge {
            bidder_id: self.market.contenders()[contender].id.as_str(),
            revision: self.sources[contender].revision,
            settings_version: self.settings.version,
            ..Charge::default()
        }
    }
}
