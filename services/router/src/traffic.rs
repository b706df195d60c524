//! Tells the shards each second what this router has been asked: samples, and counts for the history.

use std::sync::Mutex;
use std::time::Duration;

use allot_api::v1::QuarterHour;
use allot_protocol::ShardId;
use allot_protocol::pb::command;
use allot_protocol::pb::session_request::Kind as Request;
use tokio::time::sleep;

use crate::Router;
use crate::lock::lock;

const PERIOD: Duration = Duration::from_secs(1);

/// The queries that shard 0 has been sent counts of, and how many of those were filled.
#[derive(Default)]
pub struct Counted(Mutex<(u64, u64)>);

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
        if all.queries > counted.0 && link.is_up() {
            let (queries, filled) = std::mem::replace(&mut *counted, (all.queries, all.filled));
            let counts = QuarterHour {
                queries: all.queries - queries,
                filled: all.filled - filled,
                ..Default::default()
            };
            link.send(Request::Command(command::Kind::CountQueries(counts).into()), &[]);
        }
    }
}
