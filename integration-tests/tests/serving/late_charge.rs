//! Promise 3 at its hardest, with the network under the test's control.

use std::sync::Arc;

use allot_api::v1::*;
use allot_clock::Clock;
use allot_protocol::pb::{self, Command, SessionRequest, command, session_request};
use allot_router::{GrpcNetwork, Network, Options, Router};
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, query, winners};
use futures::stream::BoxStream;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tonic::Status;

/// Holds a router's first charge back, and gives the test the means to let it go.
struct Slow {
    network: GrpcNetwork,
    held: Arc<Mutex<Option<oneshot::Sender<oneshot::Sender<()>>>>>,
}

#[tonic::async_trait]
impl Network for Slow {
    async fn probe(&self, address: &str) -> Result<pb::ProbeResponse, String> {
        self.network.probe(address).await
    }

    fn dialer(&self) -> &allot_net::Dialer {
        self.network.dialer()
    }

    async fn open(
        &self,
        address: &str,
        mut requests: mpsc::Receiver<SessionRequest>,
    ) -> Option<BoxStream<'static, pb::SessionResponse>> {
        let ((onward, passed), held) = (mpsc::channel(16), Arc::clone(&self.held));
        tokio::spawn(async move {
            while let Some(request) = requests.recv().await {
                if let Some(session_request::Kind::Command(Command { kind })) = &request.kind
                    && let Some(command::Kind::Charge(_)) = kind
                    && let Some(test) = held.lock().await.take()
                {
                    let (release, released) = oneshot::channel();
                    test.send(release).unwrap();
                    released.await.unwrap();
                }
                onward.send(request).await.unwrap();
            }
        });
        self.network.open(address, passed).await
    }

    async fn export(
        &self,
        address: &str,
        index: u64,
    ) -> Result<BoxStream<'static, Result<pb::ExportResponse, Status>>, Status> {
        self.network.export(address, index).await
    }
}

/// Calls through a new router, up to its first charge. What it gives lets that go, and answers.
pub async fn call_with_charge_held(
    cluster: &TestCluster,
    seed: u64,
    request: AllocateRequest,
) -> impl AsyncFnOnce() -> AllocateResponse + use<> {
    let (held, holding) = oneshot::channel();
    let network = Slow {
        network: GrpcNetwork::new(cluster.local.dialer.clone()),
        held: Arc::new(Some(held).into()),
    };
    let stop = CancellationToken::new();
    let router = Router::start(
        &cluster.local.file,
        Arc::new(network),
        Options::new(seed),
        Clock::system(),
        stop,
    );
    let answer =
        tokio::spawn(async move { router.allocate(vec![request], None).await.unwrap().remove(0) });
    let release = holding.await.unwrap();
    async move || {
        release.send(()).unwrap();
        answer.await.unwrap().into_result().unwrap()
    }
}

#[tokio::test]
async fn a_late_copy_of_a_refused_charge_is_refused_too_and_both_routers_answer_alike() {
    let cluster = TestCluster::start(2).await;
    let (first, second) = (cluster.id_on(0, "first"), cluster.id_on(1, "second"));
    let holds =
        bidder(&first, "2").bids("a", "2").bids("drain", "2").billed_on(Billing::Impression);
    cluster.put([holds, bidder(&second, "9").bids("a", "1")]).await;

    cluster.configure(UpdateSettingsRequest { hold_seconds: Some(5), ..Default::default() }).await;

    let request = AllocateRequest { request_id: "x".into(), ..query("a") };
    let call = |seed| call_with_charge_held(&cluster, seed, request.clone());
    let (early, late) = tokio::join!(call(1), call(2));

    cluster.show("drain").await.unwrap();
    let answer = early().await;
    assert_eq!(winners(&answer), [(second.as_str(), micros("1"))]);
    // The hold lapses, so nothing but the remembered refusal stands in the late copy's way.
    cluster.advance(5).await;
    assert_eq!(cluster.bidder(&first).await.exclusion(), Exclusion::Unspecified);
    assert_eq!(late().await, answer);
    let rows = cluster.report().await.unwrap();
    let money: Vec<_> =
        rows.iter().map(|it| (it.showings, it.billed_micros, it.held_micros)).collect();
    assert_eq!(money, [(1, 0, 0), (1, micros("1"), 0)]);
}
