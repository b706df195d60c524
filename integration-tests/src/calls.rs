//! Calls to one router over gRPC. Those that a test expects to work panic if they do not.

use allot_api::v1::admin_service_client::AdminServiceClient;
use allot_api::v1::allocation_service_client::AllocationServiceClient;
use allot_api::v1::*;
use allot_net::Dialer;
use allot_net::access::CredentialsFile;
use allot_protocol::limits;
use tonic::transport::Channel;

use crate::{event, micros, query};

#[derive(Clone)]
pub struct Calls {
    pub address: String,
    pub channel: Channel,
}

/// Each placement's bidder and price.
pub fn winners(answer: &AllocateResponse) -> Vec<(&str, i64)> {
    answer.placements.iter().map(|it| (it.bidder_id.as_str(), it.price_micros)).collect()
}

impl Calls {
    pub fn to(address: &str) -> Self {
        Self::with_credentials(address, None)
    }

    pub fn with_credentials(address: &str, file: Option<&std::path::Path>) -> Self {
        let credentials = file.map(|it| CredentialsFile::read(it).expect("they can be read"));
        let dialer = Dialer { credentials, ..Dialer::default() };
        let channel = dialer.channel(address).expect("a router's address is valid");
        Self { address: address.into(), channel }
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel.clone())
            .max_decoding_message_size(limits::MESSAGE_BYTES)
    }

    pub fn allocation(&self) -> AllocationServiceClient<Channel> {
        AllocationServiceClient::new(self.channel.clone())
            .max_decoding_message_size(limits::MESSAGE_BYTES)
    }

    pub async fn put(&self, bidders: impl IntoIterator<Item = BidderUpdate>) {
        let request = PutBiddersRequest { bidders: bidders.into_iter().collect() };
        self.admin().put_bidders(request).await.expect("the bidders are accepted");
    }

    pub async fn configure(&self, change: UpdateSettingsRequest) {
        self.admin().update_settings(change).await.expect("the settings are accepted");
    }

    pub async fn try_allocate(
        &self,
        request: AllocateRequest,
    ) -> Result<AllocateResponse, Failure> {
        Ok(self.allocation().allocate(request).await?.into_inner())
    }

    pub async fn allocate(&self, request: AllocateRequest) -> AllocateResponse {
        self.try_allocate(request).await.expect("the query is answered")
    }

    /// The one winner of a query, if there is one.
    pub async fn show(&self, text: &str) -> Option<Placement> {
        self.allocate(query(text)).await.placements.pop()
    }

    pub async fn batch(
        &self,
        requests: Vec<AllocateRequest>,
    ) -> Vec<Result<AllocateResponse, Failure>> {
        let answer = self.allocation().allocate_batch(AllocateBatchRequest { requests }).await;
        let results = answer.expect("the batch is answered").into_inner().results;
        results.into_iter().map(AllocateResult::into_result).collect()
    }

    /// How many of `times` such queries get an ad.
    pub async fn sell(&self, text: &str, times: usize) -> usize {
        let answers = self.batch(vec![query(text); times]).await;
        answers
            .into_iter()
            .map(|answer| answer.expect("the query is answered").placements.len())
            .sum()
    }

    pub async fn events(&self, events: Vec<Event>) -> Vec<EventResult> {
        let answer = self.allocation().report_events(ReportEventsRequest { events }).await;
        answer.expect("the events are answered").into_inner().results
    }

    /// An event's outcome, and what it billed.
    pub async fn event(&self, kind: EventKind, token: &str) -> (EventOutcome, i64) {
        let result = self.events(vec![event(kind, token)]).await[0];
        (result.outcome(), result.billed_micros)
    }

    pub async fn click(&self, shown: &Placement) -> (EventOutcome, i64) {
        self.event(EventKind::Click, &shown.token).await
    }

    pub async fn bidder(&self, id: &str) -> Bidder {
        let answer = self.admin().get_bidder(GetBidderRequest { id: id.into() }).await;
        answer.expect("the bidder exists").into_inner().bidder.expect("it is in the answer")
    }

    /// Every page.
    pub async fn report(&self) -> Result<Vec<ReportRow>, tonic::Status> {
        self.report_by(Breakdown::Unspecified).await
    }

    pub async fn report_by(&self, by: Breakdown) -> Result<Vec<ReportRow>, tonic::Status> {
        allot_net::pages::report(
            self.admin(),
            GetReportRequest { by: by.into(), ..Default::default() },
        )
        .await
    }

    /// Creates a wallet with this much in it.
    pub async fn add_wallet(&self, id: &str, amount: &str) {
        let put = PutWalletRequest { id: id.into(), ..Default::default() };
        self.admin().put_wallet(put).await.expect("the wallet is accepted");
        self.credit(id, amount, "first").await.expect("the credit is accepted");
    }

    pub async fn credit(
        &self,
        id: &str,
        amount: &str,
        key: &str,
    ) -> Result<CreditWalletResponse, tonic::Status> {
        let credit = CreditWalletRequest {
            id: id.into(),
            amount_micros: micros(amount),
            key: key.into(),
            reason: String::new(),
        };
        Ok(self.admin().credit_wallet(credit).await?.into_inner())
    }

    pub async fn wallet(&self, id: &str) -> Wallet {
        let answer = self.admin().get_wallet(GetWalletRequest { id: id.into() }).await;
        answer.expect("the wallet exists").into_inner().wallet.expect("it is in the answer")
    }

    /// Every page.
    pub async fn statement(
        &self,
        id: &str,
        first_day: &str,
        last_day: &str,
    ) -> Result<GetStatementResponse, tonic::Status> {
        let [wallet_id, first_day, last_day] = [id, first_day, last_day].map(String::from);
        let request =
            GetStatementRequest { wallet_id, first_day, last_day, page_token: String::new() };
        allot_net::pages::statement(self.admin(), request).await
    }

    pub async fn convert(&self, shown: &Placement, value: &str) -> EventOutcome {
        let event =
            Event { value_micros: micros(value), ..event(EventKind::Conversion, &shown.token) };
        self.events(vec![event]).await[0].outcome()
    }

    /// Empty if the router does not answer.
    pub async fn status(&self) -> Vec<ShardStatus> {
        let answer = self.admin().get_status(GetStatusRequest {}).await;
        answer.map(|answer| answer.into_inner().shards).unwrap_or_default()
    }

    /// Waits until every shard serves and every replica listed is a member with a vote.
    pub async fn until_whole(&self) -> Vec<ShardStatus> {
        let votes =
            |it: &ReplicaStatus| matches!(it.role(), ReplicaRole::Leader | ReplicaRole::Follower);
        self.until("the cluster is whole", |it| it.serving && it.replicas.iter().all(votes)).await
    }

    pub async fn until_serving(&self) -> Vec<ShardStatus> {
        self.until("every shard serves", |shard| shard.serving).await
    }

    pub async fn until(
        &self,
        what: &str,
        holds: impl Fn(&ShardStatus) -> bool,
    ) -> Vec<ShardStatus> {
        let check =
            async || Some(self.status().await).filter(|it| !it.is_empty() && it.iter().all(&holds));
        crate::eventually(what, check).await
    }

    pub async fn reshard(&self, file: &allot_net::ClusterFile) -> Result<(), tonic::Status> {
        let shards = file.shards().map(|it| ShardReplicas { addresses: it.1.into() }).collect();
        let mut reports = self.admin().reshard(ReshardRequest { shards }).await?.into_inner();
        while reports.message().await?.is_some() {}
        Ok(())
    }

    pub async fn lead(&self, address: &str) {
        let request = ChangeMembersRequest { lead: address.into(), ..Default::default() };
        // A replica that is still catching up is refused.
        let moves = async || self.admin().change_members(request.clone()).await.ok();
        crate::eventually("leadership moves", moves).await;
    }
}
