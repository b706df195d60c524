//! Asks several shards at once, and waits for the silent ones only as long as callers can.

use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::Cluster;
use crate::deadlines::LONGEST_SILENCE;
use crate::link::{Link, RETRY_PAUSE, Response};

pub struct Gathered {
    /// By shard.
    pub replies: Vec<Option<Response>>,
    /// The shortest silence among the shards that were asked and did not reply, if there are any.
    pub silence: Option<Duration>,
}

/// Sends each shard its request, if it has one. The requests must be safe to repeat.
///
/// A shard that answers others is busy, and is waited for until `deadline`. One that answers nobody
/// is waited for until it has been silent for `silence_limit`.
pub async fn gather(
    cluster: &Cluster,
    requests: Vec<Option<Request>>,
    traceparents: &[String],
    (silence_limit, deadline): (Duration, Instant),
) -> Gathered {
    let asked =
        || cluster.links.iter().zip(&requests).filter_map(|(link, it)| Some((link, it.as_ref()?)));
    let ask = async |link: &Link, request| {
        // A leader that is cut off still scores, and the charges for that would end in doubt.
        while link.is_stalled() {
            sleep(RETRY_PAUSE).await;
        }
        (link.shard, link.send_with_retry(request, traceparents).await)
    };
    let mut pending: FuturesUnordered<_> = asked()
        .filter(|(link, _)| link.silence() < LONGEST_SILENCE)
        .map(|(link, request)| ask(link, request))
        .collect();
    let mut replies: Vec<_> = requests.iter().map(|_| None).collect();
    loop {
        let unanswered = asked().filter(|(link, _)| replies[link.shard.0].is_none());
        let silence = unanswered.map(|(link, _)| link.silence()).min();
        if silence.is_none_or(|it| it >= silence_limit || Instant::now() >= deadline)
            || pending.is_empty()
        {
            return Gathered { replies, silence };
        }
        if let Ok(Some((shard, reply))) = timeout(RETRY_PAUSE, pending.next()).await {
            replies[shard.0] = Some(reply);
        }
    }
}
