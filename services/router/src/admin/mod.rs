//! The operator's calls. Each waits a while for a leader, and fails if a shard it needs is down.

mod backup;
mod bidders;
mod clock;
mod create;
mod diagnose;
mod forecasts;
mod joins;
mod lost;
mod members;
mod pages;
mod put;
mod reports;
mod reshard;
mod settings;
mod status;
mod upgrade;
mod wallets;

use std::sync::Arc;
use std::time::Duration;

use allot_panics::{Work, catch};
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Layout, Outcome, ReadResult, command, outcome, read};
use allot_protocol::{Partition, ShardId, TIMES_APART_SECONDS, version};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use crate::Router;
use crate::link::RETRY_PAUSE;
use crate::locate::Located;

const WAIT: Duration = Duration::from_secs(10);

/// A reshard that has not moved anything for this long was interrupted.
const QUIET: Duration = Duration::from_secs(2);
/// A change of more than this takes long enough to hold up queries.
const LARGE_BYTES: usize = 16 << 10;

/// Large changes are cut into log entries of about this size, which replicas apply without a pause.
const ENTRY_BYTES: usize = 256 << 10;

/// Works on a message of some size, on another thread if it is large.
async fn off_thread_if_large<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Status> {
    if bytes <= LARGE_BYTES {
        return Ok(work());
    }
    let worked = tokio::task::spawn_blocking(|| catch(Work::Answering, work)).await;
    let worked = worked.map_err(|error| Status::internal(error.to_string()))?;
    worked.map_err(|panic| Status::internal(panic.to_string()))
}

/// Says whether it came true in time.
async fn until(holds: impl Fn() -> bool) -> bool {
    let began = Instant::now();
    while !holds() && began.elapsed() < WAIT {
        sleep(RETRY_PAUSE).await;
    }
    holds()
}

fn in_doubt(cause: String) -> Status {
    Status::unavailable(format!(
        "{cause}; the change may or may not have been made there, so repeat it"
    ))
}

fn wrong_outcome() -> Status {
    Status::internal("the shard answered with the outcome of another command")
}

fn accepted(result: Result<ReadResult, String>) -> Result<ReadResult, Status> {
    let mut result = result.map_err(Status::unavailable)?;
    result.rejection.take().map_or(Ok(result), |rejection| Err(rejection.into()))
}

fn limits(wait: Duration) -> (Duration, Instant) {
    (Duration::MAX, Instant::now() + wait)
}

impl Router {
    async fn layout(&self) -> Result<Arc<Layout>, Status> {
        self.cluster.wait_for_layout(Instant::now() + WAIT).await.map_err(Status::unavailable)
    }

    /// Fails with the shard's rejection, if it has one.
    async fn read(&self, shard: ShardId, kind: read::Kind) -> Result<ReadResult, Status> {
        accepted(self.cluster.read(shard, kind, limits(WAIT)).await)
    }

    async fn read_all(&self, kind: read::Kind) -> Result<Vec<ReadResult>, Status> {
        self.cluster.read_all(kind, limits(WAIT)).await.into_iter().map(accepted).collect()
    }

    /// Leaves out the bidders that are between two shards.
    async fn locate(&self, ids: impl Iterator<Item = &str>) -> Result<Located, Status> {
        let mut located = self.cluster.locate(ids, limits(WAIT)).await;
        located.failure.take().map_or(Ok(located), |cause| Err(Status::unavailable(cause)))
    }

    /// Asks a bidder's shard, wherever its wallet or a move has taken it.
    async fn at_owner<T, F: Future<Output = Result<T, Status>>>(
        &self,
        id: &str,
        ask: impl Fn(ShardId) -> F,
    ) -> Result<T, Status> {
        allot_protocol::limits::bidder_id(id).map_err(Status::invalid_argument)?;
        let (since, mut partition) = (Instant::now(), Partition::of_bidder(id));
        loop {
            let shard = self.layout().await?.owner(partition);
            match ask(shard).await {
                Err(failure) if failure.code() == Code::Aborted => {
                    let found = self.locate([id].into_iter()).await?.found_partition(id);
                    match found.filter(|it| *it != partition && since.elapsed() <= WAIT) {
                        Some(found) => partition = found,
                        None => drop(self.has_moved(shard, &failure, since).await?),
                    }
                }
                done => return done,
            }
        }
    }

    /// Says whether a failure is that of a shard which no longer owns something. If so, this learns of
    /// the new layout, or waits a little for it.
    async fn has_moved(
        &self,
        shard: ShardId,
        failure: &Status,
        since: Instant,
    ) -> Result<bool, Status> {
        if failure.code() != Code::Aborted {
            return Ok(false);
        } else if since.elapsed() > WAIT {
            return Err(Status::unavailable(self.cluster.unfinished_move()));
        }
        self.cluster.catch_up_with(shard, limits(WAIT)).await;
        Ok(true)
    }

    /// Refuses a move that its new owner would cancel or could not read.
    async fn check_can_move(&self, shards @ [from, to]: [ShardId; 2]) -> Result<(), Status> {
        // A recovery needs a moment in which nothing moves.
        let recovering = || self.cluster.links().find(|link| link.is_recovering());
        if !until(|| recovering().is_none()).await
            && let Some(link) = recovering()
        {
            return Err(Status::unavailable(link.unavailable_reason()));
        }
        let [old, new] = shards.map(|shard| self.read(shard, read::Kind::Layout(true)));
        let (old, new) = futures::future::try_join(old, new).await?;
        let apart = (old.time - new.time).abs();
        if apart > TIMES_APART_SECONDS {
            return Err(Status::failed_precondition(format!(
                "the times of {from} and {to} are {apart} seconds apart, so nothing can move between them; set their clocks right, and see `allot clock repair`"
            )));
        }
        match [old.version, new.version].map(|written| written.max(version::OLDEST)) {
            [old, new] if old != new => Err(Status::failed_precondition(format!(
                "the data of {from} is of version {old}, and that of {to} of version {new}, so nothing can move between them; run `allot upgrade finalize`"
            ))),
            _ => Ok(()),
        }
    }

    /// Does work that takes all shards, at a time when nothing moves. It is done again if something did.
    async fn between_moves<T, F: Future<Output = Result<T, Status>>>(
        &self,
        work: impl Fn(Arc<Layout>) -> F,
    ) -> Result<T, Status> {
        loop {
            let layout = self.quiet_layout().await?;
            match work(Arc::clone(&layout)).await {
                Err(failure) if failure.code() == Code::Aborted => {}
                done if done.is_err() || self.settled_layout().await?.epoch == layout.epoch => {
                    return done;
                }
                _ => {}
            }
        }
    }

    /// The layout at a moment when no partition is between two shards.
    async fn settled_layout(&self) -> Result<Arc<Layout>, Status> {
        self.read_all(read::Kind::Layout(true)).await?;
        self.layout().await
    }

    /// The same, once no reshard is running.
    async fn quiet_layout(&self) -> Result<Arc<Layout>, Status> {
        let mut layout = self.settled_layout().await?;
        while layout.goal != 0 {
            sleep(QUIET).await;
            let before = std::mem::replace(&mut layout, self.settled_layout().await?);
            if before.epoch == layout.epoch {
                break;
            }
        }
        Ok(layout)
    }

    /// Has a shard apply a command at most once.
    async fn command(
        &self,
        shard: ShardId,
        kind: command::Kind,
    ) -> Result<Option<outcome::Kind>, Status> {
        self.send_command(shard, &Request::Command(kind.into())).await
    }

    async fn send_command(
        &self,
        shard: ShardId,
        request: &Request,
    ) -> Result<Option<outcome::Kind>, Status> {
        let link = self.cluster.link(shard);
        match timeout(WAIT, link.send_at_most_once(request, &[])).await {
            Ok(Ok(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Rejected(it)) }))) => {
                Err(it.into())
            }
            Ok(Ok(Reply::Outcome(outcome))) => Ok(outcome.kind),
            Err(_) if link.is_up() => Err(in_doubt(format!("{shard} did not finish in time"))),
            _ => Err(in_doubt(link.unavailable_reason())),
        }
    }
}
