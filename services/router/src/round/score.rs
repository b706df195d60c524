//! Step 1 of a round: asks every shard for its best offers.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{IdempotencyRecord, Layout, ScoreReply};
use allot_protocol::{EncodedRecord, Settings, ShardId};
use foldhash::HashMap;
use prost::Message;
use tokio::time::{Instant, sleep};

use super::batch::{self, AuctionBatch};
use super::gather::{Gathered, gather};
use super::spans::StepSpans;
use super::{OpenSlots, Part, Permits, Retry, Round, open_queries};
use crate::deadlines::{LONGEST_SILENCE, OUTAGE};
use crate::link::RETRY_PAUSE;

/// What the shards have replied.
pub struct Scored {
    pub batch: AuctionBatch,
    /// By shard: the last entry that it had applied, if it takes part.
    pub indexes: Vec<Option<u64>>,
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
        let requests = requests.into_iter().map(|score| Some(Request::Score(score))).collect();
        let step = StepSpans::begin("score", &self.parts);
        let Gathered { replies, silence } =
            gather(&cluster, requests, &step.traceparents, limits).await;
        drop(step);
        if silence.is_some_and(|it| it < silence_limit)
            && !cluster.links.iter().any(|it| it.is_declining())
        {
            // The shard is only busy, so callers that have more time go on waiting.
            self.parts.iter_mut().for_each(Part::renew_deadlines);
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
            self.wait_for_any_shard(silence.unwrap_or_default()).await;
            return Err(Retry::NoShardReplied);
        }
        let is_current =
            |it: &ScoreReply| it.settings.is_some_and(|it| it.version <= settings.version);
        scores
            .iter()
            .all(|(_, reply)| is_current(reply))
            .then_some(())
            .ok_or(Retry::NewerSettings)?;
        if let Some(silence) = silence {
            let later = Instant::now();
            self.split_off_round(|part| {
                part.deadlines.silence_limit > silence && later < gives_up(part)
            });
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

    /// Has each request id follow the record that is in force, and makes the batch. Also gives the most work.
    fn take_scores(
        &mut self,
        layout: &Layout,
        settings: Settings,
        scores: Vec<(ShardId, ScoreReply)>,
    ) -> Result<(AuctionBatch, f32), Retry> {
        let (mut records, mut id_shards) = (HashMap::default(), vec![None; layout.shards as usize]);
        for (shard, reply) in &scores {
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
        let work = scores.iter().map(|(_, reply)| reply.work).fold(0.0, f32::max);
        Ok((AuctionBatch::new(settings, scores).ok_or(Retry::MalformedReply)?, work))
    }

    /// With no shard to give even a partial answer, calls wait a while for one to return.
    pub(super) async fn wait_for_any_shard(&mut self, silence: Duration) {
        if silence < OUTAGE {
            return sleep(RETRY_PAUSE).await;
        }
        let cause = self.rounds.cluster.links[0].unavailable_reason();
        open_queries(&mut self.parts).for_each(|query| query.conclude(&cause));
    }
}
