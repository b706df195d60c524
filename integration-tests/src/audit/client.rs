//! A cluster as its clients and its operator see it.

use std::time::Duration;

use allot_api::v1::*;
use allot_clock::Clock;
use tokio::time::timeout;
use tonic::Request;

use crate::Calls;

#[derive(Clone, Debug)]
pub enum WalletCall {
    Put(PutWalletRequest),
    Credit(CreditWalletRequest),
    Withdraw(WithdrawFromWalletRequest),
    Refund(RefundRequest),
}

/// Each call goes to one router, once. `None` means that the caller learnt nothing.
#[tonic::async_trait]
pub trait ClusterClient: Send + Sync + 'static {
    fn routers(&self) -> usize;
    /// What a right clock shows.
    fn true_time(&self) -> i64;
    async fn allocate(
        &self,
        router: usize,
        requests: Vec<AllocateRequest>,
        deadline: Duration,
    ) -> Option<Result<Vec<AllocateResult>, Failure>>;
    async fn report_events(
        &self,
        router: usize,
        events: Vec<Event>,
        deadline: Duration,
    ) -> Option<Vec<EventResult>>;
    async fn put(&self, router: usize, bidders: Vec<BidderUpdate>) -> Option<()>;
    async fn configure(&self, router: usize, change: UpdateSettingsRequest) -> Option<()>;
    async fn wallet_call(&self, router: usize, call: WalletCall) -> Option<()>;
    /// A wallet's balance, and its whole statement.
    async fn statement(&self, router: usize, id: String) -> Option<(i64, GetStatementResponse)>;
    async fn report(&self, router: usize, by: Breakdown) -> Option<Vec<ReportRow>>;
    async fn bidder_ids(&self, router: usize) -> Option<Vec<String>>;

    async fn status(&self, router: usize) -> Option<Vec<ShardStatus>>;
}

/// Real routers, on the real clock.
pub struct GrpcClient(pub Vec<Calls>);

/// For an operator's call to a router that hangs.
const PATIENCE: Duration = Duration::from_secs(15);

fn within<T>(message: T, deadline: Duration) -> Request<T> {
    let mut request = Request::new(message);
    request.set_timeout(deadline);
    request
}

#[tonic::async_trait]
impl ClusterClient for GrpcClient {
    fn routers(&self) -> usize {
        self.0.len()
    }

    fn true_time(&self) -> i64 {
        Clock::system().now()
    }

    async fn allocate(
        &self,
        router: usize,
        requests: Vec<AllocateRequest>,
        deadline: Duration,
    ) -> Option<Result<Vec<AllocateResult>, Failure>> {
        let mut client = self.0[router].allocation();
        let call = client.allocate_batch(within(AllocateBatchRequest { requests }, deadline));
        Some(
            timeout(deadline, call)
                .await
                .ok()?
                .map(|it| it.into_inner().results)
                .map_err(Failure::from),
        )
    }

    async fn report_events(
        &self,
        router: usize,
        events: Vec<Event>,
        deadline: Duration,
    ) -> Option<Vec<EventResult>> {
        let mut client = self.0[router].allocation();
        let call = client.report_events(within(ReportEventsRequest { events }, deadline));
        Some(timeout(deadline, call).await.ok()?.ok()?.into_inner().results)
    }

    async fn put(&self, router: usize, bidders: Vec<BidderUpdate>) -> Option<()> {
        let mut admin = self.0[router].admin();
        timeout(PATIENCE, admin.put_bidders(PutBiddersRequest { bidders }))
            .await
            .ok()?
            .ok()
            .map(drop)
    }

    async fn configure(&self, router: usize, change: UpdateSettingsRequest) -> Option<()> {
        timeout(PATIENCE, self.0[router].admin().update_settings(change)).await.ok()?.ok().map(drop)
    }

    async fn wallet_call(&self, router: usize, call: WalletCall) -> Option<()> {
        let mut admin = self.0[router].admin();
        let call = async {
            match call {
                WalletCall::Put(it) => admin.put_wallet(it).await.map(drop),
                WalletCall::Credit(it) => admin.credit_wallet(it).await.map(drop),
                WalletCall::Withdraw(it) => admin.withdraw_from_wallet(it).await.map(drop),
                WalletCall::Refund(it) => admin.refund(it).await.map(drop),
            }
        };
        timeout(PATIENCE, call).await.ok()?.ok()
    }

    async fn statement(&self, router: usize, id: String) -> Option<(i64, GetStatementResponse)> {
        let calls = &self.0[router];
        let both = async {
            let wallet =
                calls.admin().get_wallet(GetWalletRequest { id: id.clone() }).await.ok()?;
            Some((
                wallet.into_inner().wallet?.balance_micros,
                calls.statement(&id, "", "").await.ok()?,
            ))
        };
        timeout(PATIENCE, both).await.ok()?
    }

    async fn report(&self, router: usize, by: Breakdown) -> Option<Vec<ReportRow>> {
        timeout(PATIENCE, self.0[router].report_by(by)).await.ok()?.ok()
    }

    async fn bidder_ids(&self, router: usize) -> Option<Vec<String>> {
        let bidders = timeout(PATIENCE, allot_net::pages::bidders(self.0[router].admin()))
            .await
            .ok()?
            .ok()?;
        Some(bidders.into_iter().map(|bidder| bidder.id).collect())
    }

    async fn status(&self, router: usize) -> Option<Vec<ShardStatus>> {
        timeout(PATIENCE, self.0[router].status()).await.ok().filter(|shards| !shards.is_empty())
    }
}
