//! Asks several shards at once, and waits for the silent ones only as long as callers can.

use std::time::Duration;

use allot_protocol::ShardId;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::Cluster;
use crate::deadlines::LONGEST_SILENCE;
use crate::link::{RETRY_PAUSE, Response};

pub struct Gathered {
    /// By shard.
    pub replies: Vec<Option<Response>>,
    /// The shortest silence among the shards that were asked and did not reply, if there are any.
    pub silence: Option<Duration>,
}

/// Waits for each shard's reply, if it is asked.
///
/// A shard that answers others is busy, and is waited for until `deadline`. One that answers nobody
/// is waited for until it has been silent for `silence_limit`.
pub async fn gather<F: Future<Output = Response>>(
    cluster: &Cluster,
    asks: Vec<Option<F>>,
    (silence_limit, deadline): (Duration, Instant),
) -> Gathered {
    let mut replies: Vec<_> = asks.iter().map(|_| None).collect();
    let (mut asked, mut pending) = (Vec::new(), FuturesUnordered::new());
    for (shard, ask) in (0..).map(ShardId).zip(asks) {
        let Some((link, ask)) = ask.map(|it| (cluster.link(shard), it)) else { continue };
        asked.push(link);
        if link.silence() < LONGEST_SILENCE {
            pending.push(async move {
                // A leader that is cut off still scores, and the charges for that would end in doubt.
                while link.is_stalled() {
                    sleep(RETRY_PAUSE).await;
                }
                (shard, ask.await)
            });
        }
    }
    loop {
        let unanswered = asked.iter().filter(|link| replies[link.shard.0].is_none());
        let silence = unanswered.map(|link| link.silence()).min();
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
