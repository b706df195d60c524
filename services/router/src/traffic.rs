//! Tells the shards each second what this router has been asked: samples, and counts for the history.

use std::sync::Mutex;
use std::time::Duration;

use allot_api::v1::QuarterHour;
use allot_protocol::pb::command;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::{History, ShardId};
use tokio::time::sleep;

use crate::Router;
use crate::lock::lock;

const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Counted(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    /// The queries that have been counted, and how many of those were filled.
    so_far: (u64, u64),
    /// Those of the time that shard 0 has been down, by this router's clock.
    waiting: History,
}

impl Counts {
    /// What to send, given the router's totals. A count with no time is for the shard's present.
    fn take(&mut self, totals: (u64, u64), down_at: Option<i64>) -> Vec<QuarterHour> {
        let before = std::mem::replace(&mut self.so_far, totals);
        let new = (totals != before).then(|| QuarterHour {
            start_time: down_at.unwrap_or(0),
            queries: totals.0 - before.0,
            filled: totals.1 - before.1,
            billed_micros: 0,
        });
        if down_at.is_some() {
            self.waiting.extend(new);
            return Vec::new();
        }
        std::mem::take(&mut self.waiting).quarters().iter().copied().chain(new).collect()
    }
}

impl Router {
    pub(crate) async fn keep_sending_traffic(self) {
        loop {
            sleep(PERIOD).await;
            self.send_traffic();
        }
    }

    /// A read that follows this sees what it has sent. Counts are sent once, so none counts twice.
    pub(crate) fn send_traffic(&self) {
        self.rounds.sampler.send(&self.cluster);
        let (link, mut counted) = (self.cluster.link(ShardId::FIRST), lock(&self.counted.0));
        let all = self.rounds.metrics.traffic();
        let down_at = (!link.is_up()).then(|| self.clock.now());
        for counts in counted.take((all.queries, all.filled), down_at) {
            link.send(Request::Command(command::Kind::CountQueries(counts).into()), &[]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_that_wait_for_a_shard_keep_their_quarters() {
        let mut counts = Counts::default();
        for (totals, time) in [((5, 1), 900), ((7, 2), 1799), ((10, 5), 1800)] {
            assert_eq!(counts.take(totals, Some(time)), []);
        }
        let sent = counts.take((11, 5), None);
        let sent = Vec::from_iter(sent.iter().map(|it| (it.start_time, it.queries, it.filled)));
        assert_eq!(sent, [(900, 7, 2), (1800, 3, 3), (0, 1, 0)]);
        assert_eq!(counts.take((11, 5), None), []);
    }
}
