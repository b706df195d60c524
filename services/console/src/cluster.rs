//! The console's calls to its router.

use std::time::Duration;

use allot_api::v1::admin_service_client::AdminServiceClient;
use allot_api::v1::allocation_service_client::AllocationServiceClient;
use allot_api::v1::{
    Bidder, GetHistoryRequest, GetHistoryResponse, GetStatusRequest, GetStatusResponse, Wallet,
};
use allot_net::pages;
use allot_protocol::limits::CLUSTER_MESSAGE_BYTES;
use tonic::transport::Channel;
use tonic::{Response, Status};

use crate::cached::{Cached, Reading};

/// A router waits 10 seconds for a shard that is down, which is too long for a page.
const PATIENCE: Duration = Duration::from_secs(4);

pub struct Cluster {
    channel: Channel,
    status: Cached<GetStatusResponse>,
    history: Cached<GetHistoryResponse>,
    bidders: Cached<Vec<Bidder>>,
    wallets: Cached<Vec<Wallet>>,
}

impl Cluster {
    pub fn new(channel: Channel) -> Self {
        let (status, history) = (Cached::small(), Cached::small());
        let (bidders, wallets) = (Cached::long_list(), Cached::long_list());
        Self { channel, status, history, bidders, wallets }
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel.clone())
            .max_decoding_message_size(CLUSTER_MESSAGE_BYTES)
    }

    pub fn allocation(&self) -> AllocationServiceClient<Channel> {
        AllocationServiceClient::new(self.channel.clone())
    }

    pub async fn status(&self) -> Reading<GetStatusResponse> {
        let mut admin = self.admin();
        self.status.get(async move { admin.get_status(GetStatusRequest {}).await.map(Response::into_inner) }).await
    }

    pub async fn history(&self) -> Reading<GetHistoryResponse> {
        let mut admin = self.admin();
        self.history.get(async move { admin.get_history(GetHistoryRequest {}).await.map(Response::into_inner) }).await
    }

    /// All of them.
    pub async fn bidders(&self) -> Reading<Vec<Bidder>> {
        self.bidders.get(pages::bidders(self.admin())).await
    }

    pub async fn wallets(&self) -> Reading<Vec<Wallet>> {
        self.wallets.get(pages::wallets(self.admin())).await
    }

    pub fn forget_bidders(&self) {
        self.bidders.forget();
    }
}

/// For a read that only one page needs.
pub async fn promptly<T>(read: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = |_| Err(Status::unavailable("the cluster has not answered in time"));
    tokio::time::timeout(PATIENCE, read).await.unwrap_or_else(late)
}
