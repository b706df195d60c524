//! Changes settings. Shard 0 puts changes in order; every shard keeps a copy.

use allot_api::v1::{self, UpdateSettingsRequest, UpdateSettingsResponse};
use allot_protocol::pb::{command, outcome, read};
use allot_protocol::{Settings, ShardId};
use futures::future::join_all;
use tonic::Status;

use super::{WAIT, limits};
use crate::Router;
use crate::deadlines::OUTAGE;

impl Router {
    /// The newest settings on any shard that answers.
    pub async fn settings(&self) -> Result<v1::Settings, Status> {
        let results =
            self.cluster.read_all(read::Kind::Summary(true), (OUTAGE, limits(WAIT).1)).await;
        let any = results.into_iter().reduce(Result::or).expect("a cluster has a shard");
        any.map(|_| *self.cluster.settings()).map_err(Status::unavailable)
    }

    pub async fn update_settings(
        &self,
        change: UpdateSettingsRequest,
    ) -> Result<UpdateSettingsResponse, Status> {
        let settings = loop {
            let current = self.read(ShardId::FIRST, read::Kind::Summary(true)).await?.settings;
            let current =
                Settings::try_from(current.unwrap_or_default()).map_err(Status::internal)?;
            let next = current.updated(&change).map_err(Status::invalid_argument)?;
            // The shard takes one change for each version, so the loser of a race starts again.
            let outcome = self.command(ShardId::FIRST, command::Kind::Configure(*next)).await?;
            if outcome == Some(outcome::Kind::Configured(*next)) {
                break next;
            }
        };
        let others = self.cluster.links().filter(|link| link.shard != ShardId::FIRST);
        let copies = others.map(async |link| {
            self.command(link.shard, command::Kind::Configure(*settings)).await.map_err(|_| {
                let cause = link.unavailable_reason();
                Status::unavailable(format!(
                    "the change is made, but {cause}; it will get the change when it returns"
                ))
            })
        });
        join_all(copies).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(UpdateSettingsResponse { settings: Some(*settings), warnings: settings.warnings() })
    }
}
