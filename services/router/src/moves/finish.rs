//! Carries a move out, from wherever it stands. Several routers may do so at once.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::ShardId;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Freeze, Layout, Move, MoveProgress, Outcome, Rejection, outcome};

use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use crate::cluster::Cluster;
use crate::link::RETRY_PAUSE;
use crate::lock::lock;

/// Long enough for an election, or to index a large bidder.
const STEP_WAIT: Duration = Duration::from_secs(15);
/// A router leaves a move to whoever began it for this long, and so many round trips.
const WATCH_TIME: Duration = Duration::from_millis(150);
const WATCH_TRIPS: u32 = 10;
/// How a move has ended.
pub struct Ended {
    /// Its own, or a later one.
    pub layout: Layout,
    /// Why its new owner has cancelled it, if it has.
    pub cancelled: Option<String>,
}

fn epoch_of(progress: &MoveProgress) -> u64 {
    progress.layout.as_ref().map_or(0, |layout| layout.epoch)
}

/// As an operator is told of it.
fn describe(the_move: &Move) -> String {
    let ([from, to], more) = (the_move.shards(), the_move.bidders.len().saturating_sub(1));
    let what = match (the_move.bidders.first(), the_move.partitions.len()) {
        (Some(bidder), _) if more == 0 => format!("bidder {:?}", bidder.id),
        (Some(bidder), _) => format!("bidder {:?} and {more} more", bidder.id),
        (None, 0) => "request ids".into(),
        (None, 1) => "1 partition".into(),
        (None, count) => format!("{count} partitions"),
    };
    format!("the move of {what} from {from} to {to}")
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
                "{}; a move needs it, so start it, or see `allot member accept` if it is lost",
                link.unavailable_reason()
            ))),
        }
    }

    /// Finishes a move that shard 0 has planned, and tells shard 0, which then takes the next.
    pub async fn finish_planned_move(&self, the_move: &Move) -> Result<Ended, Status> {
        let ended = self.finish_move(the_move).await?;
        self.move_step(ShardId::FIRST, Step::Learn(ended.layout.clone())).await?;
        Ok(ended)
    }

    async fn finish_move(&self, the_move: &Move) -> Result<Ended, Status> {
        let ([from, _], epoch) = (the_move.shards(), the_move.epoch());
        let end = self.hand_over(the_move).await.map_err(|failure| match failure.code() {
            Code::Aborted | Code::Unavailable => failure,
            _ => {
                let cause = format!("{} is stuck: {}", describe(the_move), failure.message());
                lock(&self.moves.0).stuck = (epoch, cause.clone());
                Status::failed_precondition(cause)
            }
        })?;
        // Its new owner has been fenced, so the recovery from a lost shard will end it.
        let layout =
            end.layout.filter(|layout| layout.epoch >= epoch).ok_or_else(Rejection::moved)?;
        let learn = Step::Learn(layout.clone());
        // Nobody needs to tell a removed shard, so it may be gone already.
        match layout.shard_ids().any(|shard| shard == from) {
            true => drop(self.move_step(from, learn).await?),
            false => drop(self.link(from).send(super::request(learn), &[])),
        }
        let cancelled = end.cancelled.filter(|cancelled| cancelled.epoch == epoch);
        let cancelled = cancelled
            .map(|cancelled| format!("{} was cancelled: {}", describe(the_move), cancelled.cause));
        cancelled.iter().for_each(|cause| tracing::warn!("{cause}"));
        Ok(Ended { layout, cancelled })
    }

    /// Carries the copy over and has it adopted. Gives the last word of a shard that knows the end.
    async fn hand_over(&self, the_move: &Move) -> Result<MoveProgress, Status> {
        let ([from, to], epoch) = (the_move.shards(), the_move.epoch());
        let part_bytes = self.part_bytes.unwrap_or(0) as u32;
        // Nothing is frozen for a shard that does not answer.
        let mut arrived = self.move_step(to, Step::Ask(true)).await?;
        if !arrived.moves.contains(the_move) {
            (arrived.next_part, arrived.loaded) = (0, false);
        }
        if epoch_of(&arrived) < epoch && !arrived.loaded {
            self.move_step(from, Step::Announce(the_move.clone())).await?;
        }
        while epoch_of(&arrived) < epoch && !arrived.loaded {
            let freeze =
                |part| self.move_step(from, Step::Freeze(Freeze { epoch, part, part_bytes }));
            let mut frozen = freeze(arrived.next_part).await?;
            if frozen.part.is_none() && epoch_of(&frozen) < epoch {
                // The old owner was founded anew, and its copy is a shorter one.
                frozen = freeze(0).await?;
            }
            match frozen.part.take() {
                Some(part) => arrived = self.move_step(to, Step::Load(part)).await?,
                None if epoch_of(&frozen) >= epoch => {
                    let cancelled = self.move_step(to, Step::Ask(true)).await?.cancelled;
                    return Ok(MoveProgress { cancelled, ..frozen });
                }
                None => return Err(Status::aborted(format!("{from} has another move to finish"))),
            }
        }
        match epoch_of(&arrived) < epoch {
            true => self.move_step(to, Step::Adopt(epoch)).await,
            false => Ok(arrived),
        }
    }

    /// Finishes a move that a shard has told of, if it is not soon over. Its bidders wait until it is.
    pub(super) async fn watch_move(self: Arc<Self>, shard: ShardId, epoch: u64) {
        let mut logged = String::new();
        loop {
            sleep(WATCH_TIME + WATCH_TRIPS * self.network.round_trip()).await;
            if self.layout().is_some_and(|layout| layout.epoch >= epoch) {
                return;
            }
            let known =
                self.move_step(shard, Step::Ask(true)).await.map(|it| it.moves).unwrap_or_default();
            if let Some(the_move) = known.iter().find(|it| it.epoch() == epoch)
                && let Err(cause) = self.finish_move(the_move).await
                && std::mem::replace(&mut logged, cause.message().into()) != cause.message()
            {
                tracing::warn!("a move is held up: {logged}");
            }
        }
    }
}
