//! The first half of a round: score, and merge.

use std::sync::Arc;
use std::time::Duration;

use allot_auction::{Award, Prices};
use allot_wire::pb::session_request::Kind as Request;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{Layout, Plan, ScoreReply};
use allot_wire::{Decision, Settings, ShardId};
use foldhash::HashMap;
use futures::FutureExt;
use futures::future::BoxFuture;
use prost::Message;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use super::batch::{self, AuctionBatch, Undecided};
use super::commit::Commit;
use super::gather::{Gathered, gather};
use super::sizing::{Progress, Sizing};
use super::step::Step;
use super::turn::{After, Turn};
use super::{OpenSlots, Permits, Rounds, open_queries};
use crate::call::Part;
use crate::link::RETRY_PAUSE;
use crate::query::{Due, Query, Slot};
use crate::schedule::{LONGEST_PATIENCE, OUTAGE};

/// The merge lets the router's other tasks run after this much work, which is about a millisecond.
const STEPS_BETWEEN_YIELDS: usize = 1 << 19;

/// After this much, it leaves the other queries for another round, so that these are charged in time.
const MERGE_STEPS: usize = 16 << 20;

const PREFETCHED: usize = 16;

pub struct Round {
    pub rounds: Arc<Rounds>,
    pub parts: Vec<Part>,
    pub after: After,
    /// Held even if no part is left, so that the next round still comes after the one before.
    pub turn: Turn,
    pub sizing: Arc<Sizing>,
    pub weight: usize,
}

/// What the shards have replied.
struct Scored {
    batch: AuctionBatch,
    /// By shard: the last entry that it had applied, if it takes part.
    indexes: Vec<Option<u64>>,
    /// That of the busiest shard.
    work: f32,
    /// The share of the round's queries that were asked about, and how many filters they have.
    asked: (f32, usize),
    open_slots: OpenSlots,
}

impl Round {
    /// Ends once the last of its queries has been answered, or passed to another round. It is boxed
    /// because a round can start another.
    pub fn run(mut self, permits: Permits) -> BoxFuture<'static, ()> {
        async move {
            let rounds = Arc::clone(&self.rounds);
            while self.has_work() {
                let Some(layout) = rounds.cluster.layout() else {
                    self.wait_out(rounds.cluster.links[0].silence()).await;
                    continue;
                };
                let Some(commit) = self.decide(layout).await else { continue };
                if self.parts.is_empty() {
                    self.turn.auctions = None;
                    drop(permits.until_merged);
                    return commit.run((permits.until_charged, self.turn)).await;
                }
                let (turn, after) = Turn::new();
                self.after = after;
                rounds.cluster.spawn(commit.run(turn.charges));
            }
            self.after.charges().await;
        }
        .boxed()
    }

    /// Answers the queries that are done or out of time, and says whether any is left.
    fn has_work(&mut self) -> bool {
        let now = Instant::now();
        self.parts.retain_mut(|part| {
            part.expire(now);
            part.hand_over()
        });
        !self.parts.is_empty()
    }

    /// With no shard to give even a partial answer, calls wait a while for one to return.
    async fn wait_out(&mut self, silence: Duration) {
        if silence < OUTAGE {
            return sleep(RETRY_PAUSE).await;
        }
        let excuse = self.rounds.cluster.links[0].excuse();
        open_queries(&mut self.parts).for_each(|query| query.conclude(&excuse));
    }

    /// Takes the parts that it could decide out of the round. `None` if it must begin again.
    async fn decide(&mut self, layout: &Layout) -> Option<Commit> {
        let (rounds, shards) = (Arc::clone(&self.rounds), layout.shards as usize);
        let mut commit = Commit::new(&rounds, self.after.clone());
        if open_queries(&mut self.parts).all(|query| query.only_needs_sealing()) {
            commit.parts = std::mem::take(&mut self.parts);
            return Some(commit);
        }
        let view = rounds.unconfirmed.view();
        let Scored { mut batch, indexes, work, asked, open_slots } = self.score(layout).await?;
        let scored_at = Instant::now();
        self.after.auctions().await;
        if scored_at.elapsed() > LONGEST_PATIENCE {
            // The caller's last round was heavy, and these scores are old.
            self.parts.iter_mut().for_each(Part::renew_schedule);
            return None;
        }
        // Waiting may have used up a caller's time.
        self.has_work().then_some(())?;
        view.missing_from(|shard| indexes[shard.0]).iter().for_each(|spend| batch.deduct(spend));

        let queries = self.parts.iter().map(|part| part.queries.len()).sum::<usize>();
        let stop = self.merge(&mut batch, indexes.contains(&None)).await;
        commit.confirmations = ((0..).map(ShardId).zip(batch.spent(shards)))
            .map(|(shard, spent)| (!spent.is_empty()).then(|| rounds.unconfirmed.add(shard, spent)))
            .collect();
        commit.parts = std::mem::take(&mut self.parts);
        if let Some((part, query, _)) = stop {
            self.parts = commit.parts.split_off(part + 1);
            self.parts.insert(0, commit.parts[part].split_off(query));
        }
        commit.parts.iter_mut().for_each(|part| part.turn.auctions = None);

        let share =
            commit.parts.iter().map(|it| it.queries.len()).sum::<usize>() as f32 / queries as f32;
        // Asking whole shards for longer lists is progress too, though it can take several rounds.
        if share > 0.0 || !indexes.contains(&None) {
            self.parts.iter_mut().for_each(Part::renew_schedule);
        }
        let work = work.max(batch.steps() as f32 / MERGE_STEPS as f32);
        self.sizing.learn(
            (self.weight as f32 * asked.0) as usize,
            match stop {
                None | Some((.., Undecided::NotAsked)) => Progress::Whole { work },
                Some((.., Undecided::OutOfTime)) if batch.scored < asked.1 => {
                    Progress::OutOfTime { share: batch.scored as f32 / asked.1 as f32 }
                }
                Some((.., Undecided::OutOfTime)) => Progress::OutOfTime { share: share / asked.0 },
                Some((.., Undecided::Unproven)) => Progress::Unproven,
            },
        );
        self.weight = (self.weight as f32 * (1.0 - share)) as usize;
        rounds.meters.count_round(stop.is_some());
        commit.present = indexes.iter().map(Option::is_some).collect();
        (commit.batch, commit.open_slots) = (batch, Some(open_slots));
        Some(commit)
    }

    /// Gets every shard's offers, and the plans on record. Keeps the parts that can go on.
    async fn score(&mut self, layout: &Layout) -> Option<Scored> {
        let cluster = Arc::clone(&self.rounds.cluster);
        let settings = cluster.settings();
        // The round may have been cut before its caller's queries were found to be heavy.
        let share = self.sizing.weight(false) as f32 / self.weight as f32;
        let share = if share < 0.8 { share } else { 1.0 };
        let queries = self.parts.iter().map(|part| part.queries.len()).sum::<usize>();
        let most = (queries as f32 * share).ceil() as usize;
        let mut request = batch::request(&settings, open_queries(&mut self.parts), most);
        let asked = (share, request.slots.len());
        let (open_slots, others) =
            OpenSlots::add(&self.rounds, request.slots.iter().sum::<u32>() as usize);
        (request.other_slots, request.margin) = (others as u32, self.sizing.margin());
        let mut requests = vec![request; cluster.links.len()];
        for (key, fingerprint) in open_queries(&mut self.parts).filter_map(|query| query.id()) {
            requests[layout.owner(key.partition()).0].keys.extend([key.high, key.low, fingerprint]);
        }

        let schedules = || self.parts.iter().map(|part| part.schedule);
        let patience = schedules().map(|it| it.patience).min().unwrap_or(LONGEST_PATIENCE);
        // Queries that begin late, as after a refusal, still wait for the shards to reply.
        let now = Instant::now();
        let gives_up = |part: &Part| match part.schedule {
            it if now < it.last_score => it.last_score,
            it if now < it.last_start => it.last_start,
            it => it.answer_by,
        };
        let limits = (patience, self.parts.iter().map(gives_up).min()?);
        let requests = requests.into_iter().map(|score| Some(Request::Score(score))).collect();
        let step = Step::begin("score", &self.parts);
        let Gathered { replies, silence } =
            gather(&cluster, requests, &step.traceparents, limits).await;
        drop(step);
        if silence.is_some_and(|it| it < patience)
            && !cluster.links.iter().any(|it| it.is_declining())
        {
            // The shard is only busy, so callers that have more time go on waiting.
            self.parts.iter_mut().for_each(Part::renew_schedule);
        }

        let (mut indexes, mut scores) = (Vec::new(), Vec::new());
        for (shard, response) in (0..).map(ShardId).zip(replies) {
            indexes.push(response.as_ref().map(|it| it.applied_index));
            if let Some(Reply::Scores(reply)) = response.map(|it| it.reply) {
                cluster.compare_settings(shard, reply.settings);
                scores.push((shard, reply));
            }
        }
        if scores.is_empty() {
            self.wait_out(silence.unwrap_or_default()).await;
            return None;
        }
        let is_current =
            |it: &ScoreReply| it.settings.is_some_and(|it| it.version <= settings.version);
        scores.iter().all(|(_, reply)| is_current(reply)).then_some(())?;
        if let Some(silence) = silence {
            let later = Instant::now();
            self.leave_behind(|part| part.schedule.patience > silence && later < gives_up(part));
        }
        self.take_scores(layout, settings, scores).map(|(batch, work)| Scored {
            batch,
            indexes,
            work,
            asked,
            open_slots,
        })
    }

    /// Gives a round of their own to the parts that can wait longer for a whole answer.
    fn leave_behind(&mut self, can_wait: impl FnMut(&mut Part) -> bool) {
        let parts: Vec<_> = self.parts.extract_if(.., can_wait).collect();
        if !parts.is_empty() {
            let sizing = (Arc::clone(&self.sizing), 0);
            self.rounds.start_in_lane(
                parts,
                (self.after.clone(), self.turn.clone()),
                sizing,
                Permits::default(),
            );
        }
    }

    /// Has each request id follow its plan on record, and makes the batch. Also gives the most work.
    fn take_scores(
        &mut self,
        layout: &Layout,
        settings: Settings,
        scores: Vec<(ShardId, ScoreReply)>,
    ) -> Option<(AuctionBatch, f32)> {
        let (mut plans, mut homes) = (HashMap::default(), vec![None; layout.shards as usize]);
        for (shard, reply) in &scores {
            homes[shard.0] = Some(reply.ids_full);
            for Decision { key, plan, .. } in reply.decisions.iter().flat_map(|it| it.iter()) {
                plans.insert(key, Plan::decode(plan).ok()?);
            }
        }
        for query in open_queries(&mut self.parts) {
            let Some(key) = query.request_key() else { continue };
            let home = layout.owner(key.partition());
            match (homes[home.0], plans.get(&key).cloned()) {
                (None, _) => query.lose_home(&self.rounds.cluster.link(home).excuse()),
                (Some(true), None) if !query.may_be_recorded() => query.find_home_full(),
                (Some(_), plan) => query.follow(plan),
            }
        }
        let work = scores.iter().map(|(_, reply)| reply.work).fold(0.0, f32::max);
        Some((AuctionBatch::new(settings, scores)?, work))
    }

    /// Runs the auctions in order. If one cannot be decided, stops and gives its part and its place.
    async fn merge(
        &mut self,
        batch: &mut AuctionBatch,
        partial: bool,
    ) -> Option<(usize, usize, Undecided)> {
        let has_id = |query: &&mut Query| query.request_key().is_some();
        let keyed = open_queries(&mut self.parts).filter(has_id).map(|it| it.open_slots()).sum();
        let (mut numbers, mut awards, mut yielded) =
            (self.rounds.draw(keyed), Vec::new(), batch.steps());
        let last_start = self.parts.iter().map(|part| part.schedule.last_start).min()?;
        let mut has_time = true;
        for (part, Part { queries, .. }) in self.parts.iter_mut().enumerate() {
            for place in 0..queries.len() {
                if place % PREFETCHED == 0 {
                    batch.prefetch(&queries[place..queries.len().min(place + PREFETCHED)]);
                }
                let query = &mut queries[place];
                if query.is_answered() || query.open_slots() == 0 {
                    continue;
                }
                if !has_time {
                    return Some((part, place, Undecided::OutOfTime));
                }
                let prices = match batch.auction(query, &mut awards) {
                    Ok(prices) => prices,
                    Err(cause) => {
                        if cause == Undecided::Unproven {
                            query.ask_for_more_offers();
                        }
                        return Some((part, place, cause));
                    }
                };
                let (has_id, has_rivals) = (query.request_key().is_some(), query.params.slots > 1);
                let slot = |award: &Award| Slot {
                    placement: batch.placement(award),
                    due: match has_id.then(|| numbers.next()).flatten() {
                        Some(number) => Due::Keyed(batch.debt(award, number)),
                        None => {
                            Due::Summed { contender: award.offer.contender, cover: award.cover }
                        }
                    },
                    award: has_rivals.then(|| Box::new(*award)),
                };
                query.award(awards.iter().map(slot), partial || prices == Prices::Stale);
                if batch.steps() - yielded > STEPS_BETWEEN_YIELDS {
                    yielded = batch.steps();
                    yield_now().await;
                    has_time = yielded < MERGE_STEPS && Instant::now() < last_start;
                }
            }
        }
        None
    }
}
