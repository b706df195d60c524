//! What the operator expects of a day: the plan of `forecast`, and the profile of `adaptive`.

use allot_api::v1::{GetProfileResponse, PutPlanRequest, PutPlanResponse, SetProfileRequest};
use allot_wire::pb::{command, outcome, read};
use allot_wire::{ShardId, deal_plan, limits};
use futures::future::join_all;
use prost::Message;
use tonic::Status;

use super::aside;
use crate::Router;

impl Router {
    pub async fn put_plan(&self, request: PutPlanRequest) -> Result<PutPlanResponse, Status> {
        let (bytes, layout) = (request.encoded_len(), self.layout().await?.clone());
        let parts = aside(bytes, move || deal_plan(request, &layout)).await?;
        let parts = parts.map_err(Status::invalid_argument)?;
        let parts = (0..).map(ShardId).zip(parts);
        let puts = parts.map(|(shard, part)| self.command(shard, command::Kind::Allot(part)));
        let mut total = PutPlanResponse::default();
        for outcome in join_all(puts).await {
            if let Some(outcome::Kind::Allotted(put)) = outcome? {
                total.unknown_shares += put.unknown_shares;
            }
        }
        Ok(total)
    }

    /// Every shard is asked about every query, so the first one's profile stands for all.
    pub async fn profile(&self) -> Result<GetProfileResponse, Status> {
        Ok(self.read(ShardId(0), read::Kind::Profile(true)).await?.profile.unwrap_or_default())
    }

    pub async fn set_profile(&self, request: SetProfileRequest) -> Result<(), Status> {
        limits::profile(&request.traffic).map_err(Status::invalid_argument)?;
        let links = self.cluster.links.iter();
        let sets = links.map(|it| self.command(it.shard, command::Kind::Profile(request.clone())));
        join_all(sets).await.into_iter().try_for_each(|outcome| outcome.map(drop))
    }
}
