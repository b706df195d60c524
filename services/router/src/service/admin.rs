//! `AdminService`.

use allot_api::v1::admin_service_server::AdminService;
use allot_api::v1::*;
use allot_wire::limits;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::Router;

type Answer<T> = Result<Response<T>, Status>;

pub struct Service(pub Router);

#[tonic::async_trait]
impl AdminService for Service {
    async fn put_bidders(&self, request: Request<PutBiddersRequest>) -> Answer<PutBiddersResponse> {
        self.0.put_bidders(request.into_inner()).await.map(Response::new)
    }

    async fn delete_bidder(
        &self,
        request: Request<DeleteBidderRequest>,
    ) -> Answer<DeleteBidderResponse> {
        self.0.delete_bidder(request.into_inner()).await?;
        Ok(DeleteBidderResponse {}.into())
    }

    async fn get_bidder(&self, request: Request<GetBidderRequest>) -> Answer<GetBidderResponse> {
        self.0.get_bidder(request.into_inner()).await.map(Response::new)
    }

    async fn list_bidders(
        &self,
        request: Request<ListBiddersRequest>,
    ) -> Answer<ListBiddersResponse> {
        self.0.list_bidders(request.into_inner()).await.map(Response::new)
    }

    async fn get_report(&self, request: Request<GetReportRequest>) -> Answer<GetReportResponse> {
        self.0.report(request.into_inner()).await.map(Response::new)
    }

    async fn get_settings(&self, _: Request<GetSettingsRequest>) -> Answer<GetSettingsResponse> {
        Ok(GetSettingsResponse { settings: Some(self.0.settings().await?) }.into())
    }

    async fn update_settings(
        &self,
        request: Request<UpdateSettingsRequest>,
    ) -> Answer<UpdateSettingsResponse> {
        self.0.update_settings(request.into_inner()).await.map(Response::new)
    }

    async fn put_plan(&self, request: Request<PutPlanRequest>) -> Answer<PutPlanResponse> {
        self.0.put_plan(request.into_inner()).await.map(Response::new)
    }

    async fn get_profile(&self, _: Request<GetProfileRequest>) -> Answer<GetProfileResponse> {
        self.0.profile().await.map(Response::new)
    }

    async fn set_profile(&self, request: Request<SetProfileRequest>) -> Answer<SetProfileResponse> {
        self.0.set_profile(request.into_inner()).await?;
        Ok(SetProfileResponse {}.into())
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        Ok(GetStatusResponse { shards: self.0.status().await }.into())
    }

    async fn change_members(
        &self,
        request: Request<ChangeMembersRequest>,
    ) -> Answer<ChangeMembersResponse> {
        let shard = self.0.change_members(request.into_inner()).await?;
        Ok(ChangeMembersResponse { shard: Some(shard) }.into())
    }

    type BackupStream = ReceiverStream<Result<BackupResponse, Status>>;

    async fn backup(&self, _: Request<BackupRequest>) -> Answer<Self::BackupStream> {
        let (chunks, stream) = mpsc::channel(2);
        let router = self.0.clone();
        tokio::spawn(async move {
            if let Err(status) = router.backup(&chunks).await {
                chunks.send(Err(status)).await.ok();
            }
        });
        Ok(ReceiverStream::new(stream).into())
    }

    async fn restore(
        &self,
        request: Request<Streaming<RestoreRequest>>,
    ) -> Answer<RestoreResponse> {
        let (mut chunks, mut file) = (request.into_inner(), Vec::new());
        while let Some(RestoreRequest { chunk }) = chunks.message().await? {
            file.extend_from_slice(&chunk);
            limits::count("bytes of backup", file.len(), limits::BACKUP_BYTES)
                .map_err(Status::invalid_argument)?;
        }
        self.0.restore(file).await.map(Response::new)
    }

    async fn set_clock(&self, request: Request<SetClockRequest>) -> Answer<SetClockResponse> {
        Ok(SetClockResponse { time: self.0.set_clock(request.into_inner().change).await? }.into())
    }
}
