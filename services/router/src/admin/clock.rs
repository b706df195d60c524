//! Moves the manual clock, and repairs the time of shards that are ahead.

use allot_api::v1::RepairClockResponse;
use allot_api::v1::set_clock_request::Change;
use allot_clock::Clock;
use allot_protocol::pb::{command, outcome, read};
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::WAIT;
use crate::Router;
use crate::link::RETRY_PAUSE;

impl Router {
    /// Moves the manual clock, and returns once every shard's log has reached it.
    pub async fn set_clock(&self, change: Option<Change>) -> Result<i64, Status> {
        if !self.clock.is_manual() {
            return Err(Status::failed_precondition(
                "this cluster follows the real clock; start one with `allot dev --manual-clock`",
            ));
        }
        let time = match change {
            Some(Change::Time(time)) => time,
            Some(Change::AdvanceSeconds(seconds)) => self.clock.now().saturating_add(seconds),
            None => self.clock.now(),
        };
        if !(0..=allot_protocol::limits::LATEST_TIME).contains(&time) {
            return Err(Status::invalid_argument(
                "the time must be between the years 1970 and 9000",
            ));
        }
        self.clock.set(time);
        let reached = async {
            while self.read_all(read::Kind::Summary(true)).await?.iter().any(|it| it.time < time) {
                sleep(RETRY_PAUSE).await;
            }
            Ok(time)
        };
        timeout(WAIT, reached)
            .await
            .map_err(|_| Status::unavailable("the shards' time did not move"))?
    }

    pub async fn repair_clock(&self) -> Result<RepairClockResponse, Status> {
        let repairs = self.cluster.links().map(async |link| {
            let mut rewound = 0;
            loop {
                let time = self.read(link.shard, read::Kind::Summary(true)).await?.time;
                if Clock::warn_if_ahead(time, self.clock.now()).is_none() {
                    return Ok::<_, Status>(rewound);
                }
                let outcome = self.command(link.shard, command::Kind::Rewind(self.clock.now()));
                if let Some(outcome::Kind::Rewound(seconds)) = outcome.await? {
                    rewound += seconds;
                }
            }
        });
        let rewound: Result<_, _> = join_all(repairs).await.into_iter().collect();
        let partly = |it: Status| {
            Status::new(it.code(), format!("{}; other shards may have been repaired", it.message()))
        };
        Ok(RepairClockResponse { rewound_seconds: rewound.map_err(partly)? })
    }
}
