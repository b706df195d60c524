//! Explanations wait their turn, and hold up no query.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::*;
use allot_clock::Clock;
use allot_router::{GrpcNetwork, Options, Router};
use allot_testkit::{BidderBuilder, TestCluster, bidder, query};
use futures::FutureExt;
use futures::future::join_all;
use tokio_util::sync::CancellationToken;

#[tokio::test]
async fn explanations_past_the_queue_or_their_deadline_are_refused_and_the_rest_are_answered() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "10").bids("a", "1")]).await;
    let network = Arc::new(GrpcNetwork::new(cluster.local.dialer.clone()));
    let router = Router::start(
        &cluster.local.file,
        network,
        Options::new(1),
        Clock::system(),
        CancellationToken::new(),
    );
    let explain = |timeout| {
        router.explain(ExplainRequest { query: "a".into(), ..Default::default() }, timeout).boxed()
    };
    let serve =
        async || router.allocate(vec![query("a")], None).await.unwrap().remove(0).into_result();
    serve().await.unwrap();

    // One that is polled once takes its place, and keeps it until it is polled again.
    let begin = || {
        let mut explanation = explain(None);
        assert!((&mut explanation).now_or_never().is_none());
        explanation
    };
    let mut queue: Vec<_> = (0..63).map(|_| begin()).collect();
    let late = explain(Some(Duration::from_millis(20))).await.unwrap_err();
    assert!(late.reason() == FailureReason::Overloaded && late.message.contains("deadline"));
    queue.push(begin());
    assert_eq!(explain(None).await.unwrap_err().reason(), FailureReason::Overloaded);

    assert_eq!(serve().await.unwrap().placements.len(), 1);
    for explained in join_all(queue).await {
        assert_eq!(explained.unwrap().bidders.len(), 1);
    }
}
