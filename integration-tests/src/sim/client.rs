//! The simulated routers, as clients see them.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::*;
use allot_router::Router;
use tokio::time::{sleep, timeout};

use super::world::{ROUTERS, World};
use crate::audit::{ClusterClient, WalletCall};

pub struct SimClient(pub Arc<World>);

impl SimClient {
    /// Makes a call, which is lost if the router dies first.
    pub async fn call<T, F: Future<Output = T>>(
        &self,
        router: usize,
        call: impl FnOnce(Router) -> F,
    ) -> Option<T> {
        sleep(Duration::from_millis(self.0.draw(|random| random.u64(..3)))).await;
        let process = self.0.state().routers[router].clone()?;
        self.0.clock.set(self.0.true_time());
        process.life.run_until_cancelled(call(process.handle)).await
    }
}

#[tonic::async_trait]
impl ClusterClient for SimClient {
    fn routers(&self) -> usize {
        ROUTERS
    }

    fn true_time(&self) -> i64 {
        self.0.true_time()
    }

    async fn allocate(
        &self,
        router: usize,
        requests: Vec<AllocateRequest>,
        deadline: Duration,
    ) -> Option<Result<Vec<AllocateResult>, Failure>> {
        if self.0.state().routers[router].is_none() {
            return Some(Err(Failure::new(
                FailureReason::Unavailable,
                "the connection was refused",
            )));
        }
        let call = |it: Router| async move {
            timeout(deadline, it.allocate(requests, Some(deadline))).await
        };
        self.call(router, call).await?.ok()
    }

    async fn report_events(
        &self,
        router: usize,
        events: Vec<Event>,
        deadline: Duration,
    ) -> Option<Vec<EventResult>> {
        self.call(router, |it| async move { it.report_events(events, Some(deadline)).await })
            .await?
            .ok()
    }

    async fn put(&self, router: usize, bidders: Vec<BidderUpdate>) -> Option<()> {
        let call = |it: Router| async move { it.put_bidders(PutBiddersRequest { bidders }).await };
        self.call(router, call).await?.ok().map(drop)
    }

    async fn configure(&self, router: usize, change: UpdateSettingsRequest) -> Option<()> {
        self.call(router, |it| async move { it.update_settings(change).await })
            .await?
            .ok()
            .map(drop)
    }

    async fn wallet_call(&self, router: usize, call: WalletCall) -> Option<()> {
        let call = |router: Router| async move {
            match call {
                WalletCall::Put(it) => router.put_wallet(it).await.map(drop),
                WalletCall::Credit(it) => router.credit_wallet(it).await.map(drop),
                WalletCall::Withdraw(it) => router.withdraw_from_wallet(it).await.map(drop),
                WalletCall::Refund(it) => router.refund(it).await.map(drop),
            }
        };
        self.call(router, call).await?.ok()
    }

    async fn statement(&self, router: usize, id: String) -> Option<(i64, GetStatementResponse)> {
        let both = |it: Router| async move {
            let wallet = it.get_wallet(GetWalletRequest { id: id.clone() }).await.ok()?.wallet?;
            let page = it
                .statement(GetStatementRequest { wallet_id: id, ..Default::default() })
                .await
                .ok()?;
            assert_eq!(page.next_page_token, "", "a simulated statement fits one page");
            Some((wallet.balance_micros, page))
        };
        self.call(router, both).await?
    }

    async fn report(&self, router: usize, by: Breakdown) -> Option<Vec<ReportRow>> {
        let request = GetReportRequest { by: by.into(), ..Default::default() };
        let page = self.call(router, |it| async move { it.report(request).await }).await?.ok()?;
        assert_eq!(page.next_page_token, "", "the simulated market fits one page");
        Some(page.rows)
    }

    async fn bidder_ids(&self, router: usize) -> Option<Vec<String>> {
        let list = |router: Router| async move {
            router.list_bidders(ListBiddersRequest::default()).await
        };
        let page = self.call(router, list).await?.ok()?;
        assert_eq!(page.next_page_token, "", "the simulated bidders fit one page");
        Some(page.bidders.into_iter().map(|bidder| bidder.id).collect())
    }

    async fn status(&self, router: usize) -> Option<Vec<ShardStatus>> {
        self.call(router, |it| async move { it.status().await }).await
    }
}
