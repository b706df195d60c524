//! Asks several shards at once, and waits for the silent ones only as long as callers can.

use std::time::Duration;

use allot_wire::pb::session_request::Kind as Request;
use allot_wire::pb::session_response::Kind as Reply;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use crate::call::LONGEST_PATIENCE;
use crate::cluster::Cluster;
use crate::link::RETRY_PAUSE;
use crate::queue::Backlog;

pub struct Gathered {
    /// By shard.
    pub replies: Vec<Option<Reply>>,
    /// The shortest silence among the shards that were asked and did not reply, if there are any.
    pub silence: Option<Duration>,
}

/// Sends each shard its request, if it has one. The requests must be safe to repeat.
///
/// A call that arrives meanwhile with less patience shortens the wait, so that it is not stuck
/// behind callers that can afford to sit out an election.
pub async fn gather(
    cluster: &Cluster,
    requests: Vec<Option<Request>>,
    traceparents: &[String],
    mut patience: Duration,
    backlog: &mut Backlog,
) -> Gathered {
    let began = Instant::now();
    let asked =
        || cluster.links.iter().zip(&requests).filter_map(|(link, it)| Some((link, it.as_ref()?)));
    let mut pending: FuturesUnordered<_> = asked()
        .filter(|(link, _)| link.silence() < LONGEST_PATIENCE)
        .map(
            |(link, request)| async move { (link.shard, link.insist(request, traceparents).await) },
        )
        .collect();
    let mut replies: Vec<_> = requests.iter().map(|_| None).collect();
    let mut waited = false;
    loop {
        let unanswered = asked().filter(|(link, _)| replies[link.shard.0].is_none());
        let silence = unanswered.map(|(link, _)| link.silence().max(began.elapsed())).min();
        if silence.is_none_or(|silence| silence >= patience) || pending.is_empty() {
            if let Some(silence) = silence.filter(|_| waited) {
                backlog.hurry(silence);
            }
            return Gathered { replies, silence };
        }
        if let Ok(Some((shard, reply))) = timeout(RETRY_PAUSE, pending.next()).await {
            replies[shard.0] = Some(reply);
        } else {
            waited = true;
            patience = backlog.patience().map_or(patience, |other| other.min(patience));
        }
    }
}
