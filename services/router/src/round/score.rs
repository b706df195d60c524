//! Step 1 of a round: asks every shard for its best offers.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{IdempotencyRecord, Layout, ScoreReply, ScoreRequest};
use allot_protocol::{EncodedRecord, ShardId};
use foldhash::HashMap;
use prost::Message;
use tokio::time::{Instant, sleep};

use super::batch::{self, AuctionBatch};
use super::gather::{Gathered, gather};
use super::large::LargeRound;
use super::replies::{self, Attendance};
use super::spans::StepSpans;
use super::{OpenSlots, Part, Permits, Retry, Round, open_queries};
use crate::deadlines::{LONGEST_SILENCE, OUTAGE};
use crate::link::RETRY_PAUSE;

/// What the shards have replied.
pub struct Scored {
    pub batch: AuctionBatch,
    pub attendance: Attendance,
    /// That of the busiest shard.
    pub work: f32,
    /// The share of the round's queries that were asked about, and how many filters they have.
    pub asked: (f32, usize),
    pub open_slots: OpenSlots,
}

impl Round {
    /// Gets every shard's offers, and the records of the request ids. Keeps the parts that can go on.
    pub(super) async fn score(&mut self, layout: &Layout) -> Result<Scored, Retry> {
        let cluster = Arc::clone(&self.rounds.cluster);
        let settings = cluster.settings();
        // The round may have been cut before its caller's queries were found to be heavy.
        let share = self.sizing.size(false) as f32 / self.size as f32;
        let share = if share < 0.8 { share } else { 1.0 };
        let queries = self.parts.iter().map(|part| part.queries.len()).sum::<usize>();
        let most = if self.waits_for_move && !self.is_shared {
            1
        } else {
            (queries as f32 * share).ceil() as usize
        };
        let mut request = batch::request(&settings, open_queries(&mut self.parts), most);
        let asked = (share, request.slots.len());
        let (open_slots, others) =
            OpenSlots::add(&self.rounds, request.slots.iter().sum::<u32>() as usize);
        (request.other_slots, request.margin) = (others as u32, self.sizing.margin());
        (request.epoch, request.router, request.heeded_move) =
            (layout.epoch, self.rounds.options.seed, cluster.moves.heeded());
        let mut ids = vec![Vec::new(); layout.shards as usize];
        for (key, fingerprint) in open_queries(&mut self.parts).filter_map(|query| query.id()) {
            ids[layout.owner(key.partition()).0].extend([key.high, key.low, fingerprint]);
        }

        let all_deadlines = || self.parts.iter().map(|part| part.deadlines);
        let silence_limit =
            all_deadlines().map(|it| it.silence_limit).min().unwrap_or(LONGEST_SILENCE);
        // Queries that begin late, as after a refusal, still wait for the shards to reply.
        let now = Instant::now();
        let gives_up = |part: &Part| match part.deadlines {
            it if now < it.last_score => it.last_score,
            it if now < it.last_start => it.last_start,
            it => it.answer_by,
        };
        let limits =
            (silence_limit, self.parts.iter().map(gives_up).min().ok_or(Retry::NoQueriesLeft)?);
        let step = StepSpans::begin("score", &self.parts);
        // A follower that has failed is noticed too late for a caller in a hurry.
        let large = (request.slots.len() >= self.rounds.options.large_round)
            .then(|| LargeRound::new(&request, silence_limit >= LONGEST_SILENCE));
        let asks = layout.shard_ids().zip(ids).map(|(shard, keys)| {
            let (link, large, request, traceparents) =
                (cluster.link(shard), &large, &request, &step.traceparents);
            layout.has_partitions(shard).then_some(async move {
                match large.as_ref().filter(|_| layout.shards > 1 || link.members().len() > 1) {
                    Some(large) => Box::pin(large.score(link, keys, traceparents)).await,
                    None => {
                        let request = Request::Score(ScoreRequest { keys, ..request.clone() });
                        link.send_with_retry(&request, traceparents).await
                    }
                }
            })
        });
        let Gathered { replies, silence } = gather(&cluster, asks.collect(), limits).await;
        drop(step);
        if silence.is_some_and(|it| it < silence_limit)
            && !cluster.links().any(|it| it.is_declining())
        {
            // The shard is only busy, so callers that have more time go on waiting.
            self.parts.iter_mut().for_each(Part::renew_deadlines);
        }

        let (attendance, scores) = replies::check(&cluster, (layout, &settings), replies)?;
        if scores.is_empty() {
            self.wait_for_any_shard(silence.unwrap_or_default()).await;
            return Err(Retry::NoShardReplied);
        }
        if let Some(silence) = silence {
            let later = Instant::now();
            self.split_off_round(|part| {
                part.deadlines.silence_limit > silence && later < gives_up(part)
            });
        }
        self.follow_records(layout, &scores)?;
        let moving = attendance.moving(&cluster, &scores);
        let work = scores.iter().map(|(_, reply)| reply.work).fold(0.0, f32::max);
        let batch = AuctionBatch::new(settings, scores, moving).ok_or(Retry::MalformedReply)?;
        Ok(Scored { batch, attendance, work, asked, open_slots })
    }

    /// Gives a round of their own to the parts that can wait longer for a whole answer.
    fn split_off_round(&mut self, can_wait: impl FnMut(&mut Part) -> bool) {
        let parts: Vec<_> = self.parts.extract_if(.., can_wait).collect();
        if !parts.is_empty() {
            let sizing = (Arc::clone(&self.sizing), 0);
            self.rounds.start_in_pipeline(
                parts,
                (self.previous.clone(), self.order.clone()),
                sizing,
                Permits::default(),
            );
        }
    }

    /// Has each request id follow the record that is in force.
    fn follow_records(
        &mut self,
        layout: &Layout,
        scores: &[(ShardId, ScoreReply)],
    ) -> Result<(), Retry> {
        let (mut records, mut id_shards) = (HashMap::default(), vec![None; layout.shards as usize]);
        for (shard, reply) in scores {
            id_shards[shard.0] = Some(reply.ids_full);
            for EncodedRecord { key, record, .. } in reply.records.iter().flat_map(|it| it.iter()) {
                records.insert(
                    key,
                    IdempotencyRecord::decode(record).map_err(|_| Retry::MalformedReply)?,
                );
            }
        }
        for query in open_queries(&mut self.parts) {
            let Some(key) = query.request_key() else { continue };
            let id_shard = layout.owner(key.partition());
            match (id_shards[id_shard.0], records.get(&key).cloned()) {
                (None, _) => query
                    .fail_id_shard_down(&self.rounds.cluster.link(id_shard).unavailable_reason()),
                (Some(true), None) if !query.may_be_recorded() => query.fail_id_shard_full(),
                (Some(_), record) => query.follow(record),
            }
        }
        Ok(())
    }

    /// With no shard to give even a partial answer, calls wait a while for one to return.
    pub(super) async fn wait_for_any_shard(&mut self, silence: Duration) {
        if silence < OUTAGE {
            return sleep(RETRY_PAUSE).await;
        }
        let cause = self.rounds.cluster.link(ShardId::FIRST).unavailable_reason();
        open_queries(&mut self.parts).for_each(|query| query.conclude(&cause));
    }
}
