//! The operator's calls. Each waits a while for a leader, and fails if a shard it needs is down.

mod backup;
mod bidders;
mod clock;
mod forecasts;
mod members;
mod settings;
mod status;
mod upgrade;

use std::time::Duration;

use allot_protocol::ShardId;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Layout, Outcome, ReadResult, command, outcome, read};
use tokio::time::{Instant, timeout};
use tonic::Status;

use crate::Router;

const WAIT: Duration = Duration::from_secs(10);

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
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

fn in_doubt(cause: String) -> Status {
    Status::unavailable(format!(
        "{cause}; the change may or may not have been made there, so repeat it"
    ))
}

fn limits(wait: Duration) -> (Duration, Instant) {
    (Duration::MAX, Instant::now() + wait)
}

impl Router {
    async fn layout(&self) -> Result<&Layout, Status> {
        self.cluster.wait_for_layout(Instant::now() + WAIT).await.map_err(Status::unavailable)
    }

    async fn read(&self, shard: ShardId, kind: read::Kind) -> Result<ReadResult, Status> {
        self.cluster.read(shard, kind, limits(WAIT)).await.map_err(Status::unavailable)
    }

    async fn read_all(&self, kind: read::Kind) -> Result<Vec<ReadResult>, Status> {
        let results = self.cluster.read_all(kind, limits(WAIT)).await;
        results.into_iter().collect::<Result<_, _>>().map_err(Status::unavailable)
    }

    /// Has a shard apply a command at most once.
    async fn command(
        &self,
        shard: ShardId,
        kind: command::Kind,
    ) -> Result<Option<outcome::Kind>, Status> {
        let link = self.cluster.link(shard);
        match timeout(WAIT, link.send_at_most_once(&Request::Command(kind.into()), &[])).await {
            Ok(Ok(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Rejected(it)) }))) => {
                Err(it.into())
            }
            Ok(Ok(Reply::Outcome(outcome))) => Ok(outcome.kind),
            Err(_) if link.is_up() => Err(in_doubt(format!("{shard} did not finish in time"))),
            _ => Err(in_doubt(link.unavailable_reason())),
        }
    }
}
