//! `AdminService`.

use allot_api::v1::admin_service_server::AdminService;
use allot_api::v1::*;
use allot_protocol::limits;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::audit::{describe, describe_transfer, logged, quoted};
use crate::Router;

type Answer<T> = Result<Response<T>, Status>;

pub struct Service(pub Router);

#[tonic::async_trait]
impl AdminService for Service {
    async fn put_bidders(&self, request: Request<PutBiddersRequest>) -> Answer<PutBiddersResponse> {
        logged("put bidders", describe(request.get_ref()), request, |it| self.0.put_bidders(it))
            .await
    }

    async fn delete_bidder(
        &self,
        request: Request<DeleteBidderRequest>,
    ) -> Answer<DeleteBidderResponse> {
        let delete = async |it| self.0.delete_bidder(it).await.map(|()| DeleteBidderResponse {});
        logged("delete bidder", format!("{:.256}", request.get_ref().id), request, delete).await
    }

    async fn get_bidder(&self, request: Request<GetBidderRequest>) -> Answer<GetBidderResponse> {
        self.0.get_bidder(request.into_inner()).await.map(Response::new)
    }

    async fn edit_bids(&self, request: Request<EditBidsRequest>) -> Answer<EditBidsResponse> {
        let EditBidsRequest { bidder_id, put, remove, revision } = request.get_ref();
        let what = format!(
            "{} put={} remove={} revision={revision:?}",
            quoted(bidder_id),
            put.len(),
            remove.len()
        );
        logged("edit bids", what, request, |it| self.0.edit_bids(it)).await
    }

    async fn diagnose_bidder(
        &self,
        request: Request<DiagnoseBidderRequest>,
    ) -> Answer<DiagnoseBidderResponse> {
        self.0.diagnose_bidder(request.into_inner()).await.map(Response::new)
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

    async fn get_history(&self, _: Request<GetHistoryRequest>) -> Answer<GetHistoryResponse> {
        self.0.history().await.map(Response::new)
    }

    async fn put_wallet(&self, request: Request<PutWalletRequest>) -> Answer<PutWalletResponse> {
        let PutWalletRequest {
            id,
            time_zone,
            low_balance_micros,
            remove_low_balance,
            must_exist: _,
        } = request.get_ref();
        let what = format!(
            "{} time_zone={} low_balance_micros={low_balance_micros:?} remove_low_balance={remove_low_balance}",
            quoted(id),
            quoted(time_zone.as_deref().unwrap_or_default())
        );
        logged("put wallet", what, request, |it| self.0.put_wallet(it)).await
    }

    async fn get_wallet(&self, request: Request<GetWalletRequest>) -> Answer<GetWalletResponse> {
        self.0.get_wallet(request.into_inner()).await.map(Response::new)
    }

    async fn list_wallets(
        &self,
        request: Request<ListWalletsRequest>,
    ) -> Answer<ListWalletsResponse> {
        self.0.list_wallets(request.into_inner()).await.map(Response::new)
    }

    async fn credit_wallet(
        &self,
        request: Request<CreditWalletRequest>,
    ) -> Answer<CreditWalletResponse> {
        let CreditWalletRequest { id, amount_micros, key, reason } = request.get_ref();
        let what = describe_transfer(id, *amount_micros, key, reason);
        logged("credit wallet", what, request, |it| self.0.credit_wallet(it)).await
    }

    async fn withdraw_from_wallet(
        &self,
        request: Request<WithdrawFromWalletRequest>,
    ) -> Answer<WithdrawFromWalletResponse> {
        let WithdrawFromWalletRequest { id, amount_micros, key, reason } = request.get_ref();
        let what = describe_transfer(id, *amount_micros, key, reason);
        logged("withdraw from wallet", what, request, |it| self.0.withdraw_from_wallet(it)).await
    }

    async fn get_statement(
        &self,
        request: Request<GetStatementRequest>,
    ) -> Answer<GetStatementResponse> {
        self.0.statement(request.into_inner()).await.map(Response::new)
    }

    async fn refund(&self, request: Request<RefundRequest>) -> Answer<RefundResponse> {
        let RefundRequest { bidder_id, amount_micros, key, reason, token: _ } = request.get_ref();
        let what = describe_transfer(bidder_id, *amount_micros, key, reason);
        logged("refund", what, request, |it| self.0.refund(it)).await
    }

    async fn list_refunds(
        &self,
        request: Request<ListRefundsRequest>,
    ) -> Answer<ListRefundsResponse> {
        self.0.list_refunds(request.into_inner()).await.map(Response::new)
    }

    async fn get_settings(&self, _: Request<GetSettingsRequest>) -> Answer<GetSettingsResponse> {
        Ok(GetSettingsResponse { settings: Some(self.0.settings().await?) }.into())
    }

    async fn update_settings(
        &self,
        request: Request<UpdateSettingsRequest>,
    ) -> Answer<UpdateSettingsResponse> {
        let what = format!("{:?}", request.get_ref());
        logged("update settings", what, request, |it| self.0.update_settings(it)).await
    }

    async fn put_plan(&self, request: Request<PutPlanRequest>) -> Answer<PutPlanResponse> {
        let what = format!("{} queries", request.get_ref().queries.len());
        logged("put plan", what, request, |it| self.0.put_plan(it)).await
    }

    async fn get_profile(&self, _: Request<GetProfileRequest>) -> Answer<GetProfileResponse> {
        self.0.profile().await.map(Response::new)
    }

    async fn set_profile(&self, request: Request<SetProfileRequest>) -> Answer<SetProfileResponse> {
        let set = async |it| self.0.set_profile(it).await.map(|()| SetProfileResponse {});
        logged("set profile", format!("{} parts", request.get_ref().traffic.len()), request, set)
            .await
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        Ok(self.0.whole_status().await.into())
    }

    async fn change_members(
        &self,
        request: Request<ChangeMembersRequest>,
    ) -> Answer<ChangeMembersResponse> {
        let ChangeMembersRequest { add, remove, lead, accept } = request.get_ref();
        let what =
            format!("add={add:.256} remove={remove:.256} lead={lead:.256} accept={accept:.256}");
        let change =
            async |it| Ok(ChangeMembersResponse { shard: Some(self.0.change_members(it).await?) });
        logged("change members", what, request, change).await
    }

    type ReshardStream = ReceiverStream<Result<ReshardResponse, Status>>;

    async fn reshard(&self, request: Request<ReshardRequest>) -> Answer<Self::ReshardStream> {
        let ((reports, stream), router) = (mpsc::channel(16), self.0.clone());
        tokio::spawn(async move {
            let what = format!("to {} shards", request.get_ref().shards.len());
            if let Err(status) =
                logged("reshard", what, request, |it| router.reshard(it.shards, &reports)).await
            {
                reports.send(Err(status)).await.ok();
            }
        });
        Ok(ReceiverStream::new(stream).into())
    }

    type BackupStream = ReceiverStream<Result<BackupResponse, Status>>;

    async fn backup(&self, request: Request<BackupRequest>) -> Answer<Self::BackupStream> {
        let (chunks, stream) = mpsc::channel(2);
        let router = self.0.clone();
        tokio::spawn(async move {
            // A backup changes nothing, but it hands out the keys.
            if let Err(status) =
                logged("backup", String::new(), request, |_| router.backup(&chunks)).await
            {
                chunks.send(Err(status)).await.ok();
            }
        });
        Ok(ReceiverStream::new(stream).into())
    }

    async fn restore(
        &self,
        request: Request<Streaming<RestoreRequest>>,
    ) -> Answer<RestoreResponse> {
        let restore = async |mut chunks: Streaming<RestoreRequest>| {
            let mut file = Vec::new();
            while let Some(RestoreRequest { chunk }) = chunks.message().await? {
                file.extend_from_slice(&chunk);
                limits::count("bytes of backup", file.len(), limits::BACKUP_BYTES)
                    .map_err(Status::invalid_argument)?;
            }
            self.0.restore(file).await
        };
        logged("restore", String::new(), request, restore).await
    }

    async fn set_clock(&self, request: Request<SetClockRequest>) -> Answer<SetClockResponse> {
        let set = async |it: SetClockRequest| {
            Ok(SetClockResponse { time: self.0.set_clock(it.change).await? })
        };
        logged("set clock", format!("{:?}", request.get_ref().change), request, set).await
    }

    async fn repair_clock(
        &self,
        request: Request<RepairClockRequest>,
    ) -> Answer<RepairClockResponse> {
        logged("repair clock", String::new(), request, |_| self.0.repair_clock()).await
    }

    async fn finalize_upgrade(
        &self,
        request: Request<FinalizeUpgradeRequest>,
    ) -> Answer<FinalizeUpgradeResponse> {
        logged("finalize upgrade", String::new(), request, |_| self.0.finalize_upgrade()).await
    }
}
