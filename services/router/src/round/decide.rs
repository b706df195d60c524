//! The first half of a round: it scores and merges, and learns how large the next round should be.

use std::sync::Arc;

use allot_protocol::ShardId;
use allot_protocol::pb::Layout;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::{Instant, sleep};

use super::batch::Undecided;
use super::charge::ChargePhase;
use super::merge::{MERGE_STEPS, Stop};
use super::order::OrderGuard;
use super::replies::Attendance;
use super::score::Scored;
use super::sizing::Progress;
use super::{Part, Permits, Retry, Round, open_queries};
use crate::deadlines::LONGEST_SILENCE;
use crate::link::RETRY_PAUSE;

impl Round {
    /// Ends once the last of its queries has been answered, or passed to another round. It is boxed
    /// because a round can start another.
    pub fn run(mut self, permits: Permits) -> BoxFuture<'static, ()> {
        async move {
            let rounds = Arc::clone(&self.rounds);
            while self.has_work() {
                let Some(layout) = rounds.cluster.layout() else {
                    self.wait_for_any_shard(rounds.cluster.link(ShardId::FIRST).silence()).await;
                    continue;
                };
                let phase = match self.decide(layout).await {
                    Ok(phase) => phase,
                    Err(retry) => {
                        tracing::debug!(?retry, "a round begins again");
                        continue;
                    }
                };
                if self.parts.is_empty() {
                    self.order.auctions = None;
                    drop(permits.until_merged);
                    return phase.run((permits.until_charged, self.order)).await;
                }
                let (order, previous) = OrderGuard::new();
                self.previous = previous;
                rounds.cluster.spawn(phase.run(order.charges));
                if self.waits_for_move {
                    sleep(RETRY_PAUSE).await;
                }
            }
            self.previous.charges().await;
        }
        .boxed()
    }

    /// Answers the queries that are done or out of time, and says whether any is left.
    fn has_work(&mut self) -> bool {
        let now = Instant::now();
        self.parts.retain_mut(|part| {
            part.expire(now);
            part.deliver_answers()
        });
        !self.parts.is_empty()
    }

    /// Takes the parts that it could decide out of the round.
    async fn decide(&mut self, layout: Arc<Layout>) -> Result<ChargePhase, Retry> {
        let rounds = Arc::clone(&self.rounds);
        let mut phase = ChargePhase::new(&rounds, self.previous.clone(), layout);
        if open_queries(&mut self.parts).all(|query| query.needs_only_recording()) {
            phase.parts = std::mem::take(&mut self.parts);
            return Ok(phase);
        }
        let view = rounds.unconfirmed.view();
        let Scored { mut batch, attendance, work, asked, open_slots } =
            self.score(&phase.layout).await?;
        let (is_partial, Attendance { layout, indexes, moves }) =
            (attendance.is_partial(), attendance);
        let scored_at = Instant::now();
        self.previous.auctions().await;
        if scored_at.elapsed() > LONGEST_SILENCE {
            self.parts.iter_mut().for_each(Part::renew_deadlines);
            return Err(Retry::StaleScores);
        }
        // Waiting may have used up a caller's time.
        self.has_work().then_some(()).ok_or(Retry::NoQueriesLeft)?;
        phase.uncharged = Some(rounds.cluster.begin_auctions(&moves).ok_or(Retry::NewerLayout)?);
        view.missing_from(|shard| *indexes.get(shard.0)?)
            .iter()
            .for_each(|spend| batch.deduct(spend));

        let queries = self.parts.iter().map(|part| part.queries.len()).sum::<usize>();
        let mut waiting = Vec::new();
        let stop = self.merge(&mut batch, (is_partial, layout.epoch), &mut waiting).await;
        phase.confirmations = ((0..).map(ShardId).zip(batch.spent(layout.shards as usize)))
            .map(|(shard, spent)| (!spent.is_empty()).then(|| rounds.unconfirmed.add(shard, spent)))
            .collect();
        phase.parts = std::mem::take(&mut self.parts);
        if let Some(Stop { part, query, .. }) = stop {
            self.parts = phase.parts.split_off(part + 1);
            self.parts.insert(0, phase.parts[part].split_off(query));
        }
        self.parts.extend(waiting.iter().map(|it| phase.parts[it.part].split_off(it.query)));
        let waits = stop.map_or(!waiting.is_empty(), |it| it.cause == Undecided::Moving);
        let has_waited = std::mem::replace(&mut self.waits_for_move, waits);
        phase.parts.iter_mut().for_each(|part| part.order.auctions = None);

        let share =
            phase.parts.iter().map(|it| it.queries.len()).sum::<usize>() as f32 / queries as f32;
        // Asking whole shards for longer lists is progress too, though it can take several rounds.
        if share > 0.0 || !is_partial && !waits {
            self.parts.iter_mut().for_each(Part::renew_deadlines);
        }
        let work = work.max(batch.steps() as f32 / MERGE_STEPS as f32);
        if !waits && !has_waited {
            self.sizing.learn(
                (self.size as f32 * asked.0) as usize,
                match stop.map(|it| it.cause) {
                    None | Some(Undecided::NotAsked | Undecided::Moving | Undecided::Failed) => {
                        Progress::Whole { work }
                    }
                    Some(Undecided::OutOfTime) if batch.scored < asked.1 => {
                        Progress::OutOfTime { share: batch.scored as f32 / asked.1 as f32 }
                    }
                    Some(Undecided::OutOfTime) => Progress::OutOfTime { share: share / asked.0 },
                    Some(Undecided::Unproven) => Progress::Unproven,
                },
            );
        }
        self.size = (self.size as f32 * (1.0 - share)) as usize;
        rounds.metrics.count_round(stop.is_some());
        // A shard with no partitions is not asked for scores, but it answers for the charges that it took.
        let is_present = |it: ShardId| {
            indexes[it.0].is_some() || !layout.has_partitions(it) && rounds.cluster.link(it).is_up()
        };
        phase.present = layout.shard_ids().map(is_present).collect();
        (phase.batch, phase.layout, phase.open_slots) = (batch, layout, Some(open_slots));
        Ok(phase)
    }
}
