//! Gets one shard's scores for a large round, at less cost to its leader.
//!
//! The leader is asked first, for what only it can tell: the last entry that it has applied, the
//! records of the request ids, and whether its keywords have changed. Then the queries that it may
//! have a bid for go to one of its replicas in turn. A follower answers only once it has applied that
//! entry, so its scores are as fresh as the leader's would have been.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use allot_auction::{KeywordSummary, SummaryKey};
use allot_panics::attempt;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Filters, Groups, Opened, Opening, Ownership, ScoreReply, ScoreRequest};
use allot_protocol::{Filter, push_sparse};
use tokio::time::Instant;

use crate::link::{KnownKeywords, Link, Response};
use crate::lock::lock;

/// While a shard's keywords keep changing, their summary is asked for no more often than this.
const SUMMARY_EVERY: Duration = Duration::from_secs(2);
/// Leaving out less than one filter in so many saves less than it costs.
const LEAST_SPARED: usize = 16;

/// What all shards are asked.
pub struct LargeRound<'a> {
    request: &'a ScoreRequest,
    /// The filters' keys, and how many each has. One that can match without a keyword has none.
    keys: OnceLock<(Vec<SummaryKey>, Vec<u32>)>,
    uses_followers: bool,
}

impl<'a> LargeRound<'a> {
    pub fn new(request: &'a ScoreRequest, uses_followers: bool) -> Self {
        Self { request, keys: OnceLock::new(), uses_followers }
    }

    /// `ids` are the keys of the request ids that the shard keeps.
    pub async fn score(
        &self,
        link: &Arc<Link>,
        ids: Vec<u64>,
        traceparents: &[String],
    ) -> Response {
        let &ScoreRequest { settings, queries, epoch, router, heeded_move, .. } = self.request;
        let plain =
            ScoreRequest { settings, epoch, router, heeded_move, ..ScoreRequest::default() };
        let wants_keywords = lock(&link.keywords).is_due();
        let opening = Some(Opening { slots: self.request.slots.iter().sum(), wants_keywords });
        let first = Request::Score(ScoreRequest { opening, queries, keys: ids, ..plain.clone() });
        let mut first = link.send_with_retry(&first, traceparents).await;
        // It has not opened the round if it has newer settings.
        let Reply::Scores(ScoreReply {
            opened: opened @ Some(_),
            records,
            ids_full,
            ownership,
            ..
        }) = &mut first.reply
        else {
            return first;
        };
        let opened = opened.take().unwrap_or_default();
        let slots_scored = opened.slots_scored;
        let summary = lock(&link.keywords).take_in(opened, wants_keywords);
        let mut places = summary.and_then(|it| self.places_for(&it));
        let request =
            || ScoreRequest { slots_scored, queries: 0, ..self.narrowed(places.as_deref()) };

        let mut second = None;
        if self.uses_followers && link.members().len() > 1 {
            let least_index = first.applied_index;
            second = link
                .score_on_follower(|| ScoreRequest { least_index, ..request() }, traceparents)
                .await;
        }
        let mut second = match second {
            // The follower's budgets may include charges whose outcomes are still on their way from the
            // leader. They would be deducted twice, so this waits for a reply that comes after them.
            Some(second) if second.applied_index > link.heard_index() => {
                let last = ScoreRequest { opening: Some(Opening::default()), ..plain };
                link.send_with_retry(&Request::Score(last), &[]).await;
                second
            }
            Some(second) => second,
            None => link.send_with_retry(&Request::Score(request()), traceparents).await,
        };
        // Bidders that have come since are not in the summary, and their old shard may have dropped them.
        let last_move = |it: &Option<Ownership>| it.as_ref().map_or(0, |it| it.last_move);
        if matches!(&second.reply, Reply::Scores(it) if last_move(&it.ownership) != last_move(ownership))
            && places.take().is_some()
        {
            let whole = ScoreRequest { slots_scored, queries: 0, ..self.narrowed(None) };
            second = link.send_with_retry(&Request::Score(whole), traceparents).await;
        }
        if let Reply::Scores(reply) = &mut second.reply {
            (reply.records, reply.ids_full) = (records.take(), *ids_full);
            if let Some(places) = &places {
                let filters = self.request.slots.len();
                let place =
                    |narrowed: &u32| places.get(*narrowed as usize).map(|place| *place as u32);
                reply.failed_filters = reply.failed_filters.iter().filter_map(place).collect();
                reply
                    .lists
                    .iter_mut()
                    .chain(&mut reply.negatives)
                    .for_each(|it| widen(it, places, filters));
            }
        }
        second
    }

    fn filters(&self) -> impl Iterator<Item = Filter<'a>> + use<'a> {
        self.request.filters.iter().flat_map(Filters::iter)
    }

    /// Those of the filters that may match a shard's bids, unless that is nearly all.
    fn places_for(&self, summary: &KeywordSummary) -> Option<Vec<usize>> {
        let (keys, counts) = self.keys.get_or_init(|| {
            let (mut keys, mut counts) = (Vec::new(), Vec::new());
            for Filter { text, context, .. } in self.filters() {
                let before = keys.len();
                if context.read().is_none_or(|it| it.labels.is_empty() && !it.has_candidates()) {
                    // A filter with no keys goes to every shard, and fails there.
                    if attempt(|| keys.extend(SummaryKey::of_query(text))).is_none() {
                        keys.truncate(before);
                    }
                }
                counts.push((keys.len() - before) as u32);
            }
            (keys, counts)
        });
        let mut rest = &keys[..];
        let may_match = |(_, count): &(usize, &u32)| {
            let own = rest.split_off(..**count as usize).unwrap_or_default();
            own.is_empty() || own.iter().any(|key| summary.may_have(*key))
        };
        let places: Vec<_> = counts.iter().enumerate().filter(may_match).map(|it| it.0).collect();
        (LEAST_SPARED * (counts.len() - places.len()) >= counts.len()).then_some(places)
    }

    fn narrowed(&self, places: Option<&[usize]>) -> ScoreRequest {
        let Some(places) = places else { return self.request.clone() };
        let &ScoreRequest { settings, other_slots, margin, epoch, router, heeded_move, .. } =
            self.request;
        let mut request = ScoreRequest {
            settings,
            other_slots,
            margin,
            epoch,
            router,
            heeded_move,
            ..ScoreRequest::default()
        };
        let (mut filters, mut places) = (Filters::default(), places.iter().peekable());
        for (place, filter) in self.filters().enumerate() {
            if places.next_if_eq(&&place).is_none() {
                request.spared_slots += self.request.slots[place];
                continue;
            }
            let least_offers = self.request.least_offers.get(place).copied().unwrap_or(0);
            push_sparse(&mut request.least_offers, filters.count(), least_offers);
            filters.push(filter);
            request.ranks.push(self.request.ranks[place]);
            request.slots.push(self.request.slots[place]);
        }
        ScoreRequest { filters: Some(filters), ..request }
    }
}

/// Gives the filters that were left out empty groups, up to the first that has no answer.
fn widen(groups: &mut Groups, places: &[usize], filters: usize) {
    let mut lengths = vec![0; places.get(groups.count()).copied().unwrap_or(filters)];
    places.iter().zip(&groups.lengths).for_each(|(place, length)| lengths[*place] = *length);
    groups.lengths = lengths;
}

impl KnownKeywords {
    /// Whether to ask for the summary now.
    fn is_due(&mut self) -> bool {
        let is_due =
            !self.is_current && self.asked_at.is_none_or(|it| it.elapsed() >= SUMMARY_EVERY);
        self.asked_at = if is_due { Some(Instant::now()) } else { self.asked_at };
        is_due
    }

    /// Gives the summary, if it is of the shard's present keywords.
    fn take_in(&mut self, opened: Opened, was_asked: bool) -> Option<Arc<KeywordSummary>> {
        if was_asked {
            self.known = Some((opened.keywords_hash, KeywordSummary(opened.keywords).into()));
        }
        let current = self.known.as_ref().filter(|it| it.0 == opened.keywords_hash);
        self.is_current = current.is_some();
        current.filter(|it| !it.1.0.is_empty()).map(|it| Arc::clone(&it.1))
    }
}
