//! Carries a move out, from wherever it stands. Several routers may do so at once.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::ShardId;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Freeze, Move, MovePart, MoveProgress, Outcome, outcome};
use prost::Message;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::cluster::Cluster;
use crate::link::RETRY_PAUSE;

/// Long enough for an election, or to index a large bidder.
const STEP_WAIT: Duration = Duration::from_secs(15);
/// A router leaves a move to whoever began it for this long, and so many round trips.
const WATCH_TIME: Duration = Duration::from_millis(150);
const WATCH_TRIPS: u32 = 10;
/// Request ids need no indexing, so this many of their bytes are as much work as one of a bidder.
const ID_BYTES: usize = 8;

fn epoch_of(progress: &MoveProgress) -> u64 {
    progress.layout.as_ref().map_or(0, |layout| layout.epoch)
}

fn work_of(part: &MovePart) -> usize {
    let records: usize = part.records.iter().map(Message::encoded_len).sum();
    records + (part.encoded_len() - records) / ID_BYTES
}

impl Cluster {
    pub async fn move_step(&self, shard: ShardId, step: Step) -> Result<MoveProgress, Status> {
        let (link, request) = (self.link(shard), super::request(step));
        let sending = async {
            loop {
                match link.send_at_most_once(&request, &[]).await {
                    Ok(Reply::Outcome(Outcome { kind })) => return kind,
                    _ => sleep(RETRY_PAUSE).await,
                }
            }
        };
        match timeout(STEP_WAIT, sending).await {
            Ok(Some(outcome::Kind::MoveProgress(progress))) => {
                // A shard that is being added has yet to get the cluster's layout.
                progress
                    .layout
                    .iter()
                    .filter(|it| it.epoch > 0)
                    .for_each(|it| self.shared.learn(it, true));
                Ok(progress)
            }
            Ok(Some(outcome::Kind::Rejected(rejection))) => Err(rejection.into()),
            _ if link.is_up() => {
                Err(Status::unavailable(format!("{shard} did not finish in time")))
            }
            _ => Err(Status::unavailable(format!(
                "{}; it must run for a reshard to end or be taken back, so start it, or see `allot member accept` if it is lost",
                link.unavailable_reason()
            ))),
        }
    }

    /// Takes a move that shard 0 has planned. Gives a measure of the work that this router's share of
    /// it took, in bytes.
    pub async fn finish_move(&self, the_move: &Move) -> Result<usize, Status> {
        let [from, to] = [the_move.from, the_move.to].map(|shard| ShardId(shard as usize));
        let (epoch, mut work) = (the_move.epoch(), 0);
        // Nothing is frozen for a shard that does not answer.
        let mut arrived = self.move_step(to, Step::Ask(true)).await?;
        if !arrived.moves.contains(the_move) {
            (arrived.next_part, arrived.loaded) = (0, false);
        }
        if epoch_of(&arrived) < epoch && !arrived.loaded {
            self.move_step(from, Step::Announce(the_move.clone())).await?;
        }
        while epoch_of(&arrived) < epoch && !arrived.loaded {
            let freeze = |part| self.move_step(from, Step::Freeze(Freeze { epoch, part }));
            let mut frozen = freeze(arrived.next_part).await?;
            if frozen.part.is_none() && epoch_of(&frozen) < epoch {
                // The old owner was founded anew, and its copy is a shorter one.
                frozen = freeze(0).await?;
            }
            match frozen.part {
                Some(part) => {
                    work += work_of(&part);
                    arrived = self.move_step(to, Step::Load(part)).await?;
                }
                None if epoch_of(&frozen) >= epoch => return Ok(work),
                None => return Err(Status::aborted(format!("{from} has another move to finish"))),
            }
        }
        let adopted = self.move_step(to, Step::Adopt(epoch)).await?;
        // Nobody needs to tell a removed shard, so it may be gone already.
        let learn = Step::Learn(adopted.layout.unwrap_or_default());
        match the_move.removal() {
            Some(_) => drop(self.link(from).send(super::request(learn), &[])),
            None => drop(self.move_step(from, learn).await?),
        }
        Ok(work)
    }

    /// Finishes a move that a shard has told of, if it is not soon over. Its bidders wait until it is.
    pub(super) async fn watch_move(self: Arc<Self>, shard: ShardId, epoch: u64) {
        loop {
            sleep(WATCH_TIME + WATCH_TRIPS * self.network.round_trip()).await;
            if self.layout().is_some_and(|layout| layout.epoch >= epoch) {
                return;
            }
            let known =
                self.move_step(shard, Step::Ask(true)).await.map(|it| it.moves).unwrap_or_default();
            if let Some(the_move) = known.iter().find(|it| it.epoch() == epoch)
                && let Err(cause) = self.finish_move(the_move).await
            {
                tracing::warn!("a move of partitions is held up: {}", cause.message());
            }
        }
    }
}
