//! What the operator expects of a day: the plan of `forecast`, and the profile of `adaptive`.

use std::sync::Arc;

use allot_api::v1::{GetProfileResponse, PutPlanRequest, PutPlanResponse, SetProfileRequest};
use allot_protocol::pb::{Layout, command, outcome, read};
use allot_protocol::{ShardId, limits, split_plan};
use futures::FutureExt;
use futures::future::join_all;
use prost::Message;
use tonic::Status;

use super::{ENTRY_BYTES, off_thread_if_large};
use crate::Router;
use crate::locate::Located;

impl Router {
    pub async fn put_plan(&self, request: PutPlanRequest) -> Result<PutPlanResponse, Status> {
        self.between_moves(|layout| self.put_plan_under(layout, request.clone())).await
    }

    async fn put_plan_under(
        &self,
        layout: Arc<Layout>,
        request: PutPlanRequest,
    ) -> Result<PutPlanResponse, Status> {
        let (bytes, mut located) = (request.encoded_len(), Located::default());
        located.extend(self.wallet_bidders().await?);
        let split = move || -> Result<Vec<_>, String> {
            let by_shard = split_plan(request, &layout, |id| located.partition(id))?.into_iter();
            Ok(by_shard.map(|plan| plan.into_parts(ENTRY_BYTES)).collect())
        };
        let parts = off_thread_if_large(bytes, split).await?;
        let parts = parts.map_err(Status::invalid_argument)?;
        let puts = (0..).map(ShardId).zip(parts).map(async |(shard, parts)| {
            let mut unknown_shares = 0;
            for part in parts {
                let outcome = self.command(shard, command::Kind::PutPlan(part)).await?;
                if let Some(outcome::Kind::PlanPut(put)) = outcome {
                    unknown_shares += put.unknown_shares;
                }
            }
            Ok::<_, Status>(unknown_shares)
        });
        Ok(PutPlanResponse {
            unknown_shares: join_all(puts).await.into_iter().sum::<Result<_, _>>()?,
        })
    }

    /// Every shard is told of every query, so the first one's profile stands for all.
    pub async fn profile(&self) -> Result<GetProfileResponse, Status> {
        Ok(self.read(ShardId::FIRST, read::Kind::Profile(true)).await?.profile.unwrap_or_default())
    }

    pub async fn set_profile(&self, request: SetProfileRequest) -> Result<(), Status> {
        limits::profile(&request.traffic).map_err(Status::invalid_argument)?;
        self.between_moves(|layout| {
            let sets = layout
                .shard_ids()
                .map(|it| self.command(it, command::Kind::Profile(request.clone())));
            join_all(sets).map(|all| all.into_iter().try_for_each(|outcome| outcome.map(drop)))
        })
        .await
    }
}
