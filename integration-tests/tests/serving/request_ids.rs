//! Promise 3.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, query};
use futures::future::join_all;

fn with_id(id: &str) -> AllocateRequest {
    AllocateRequest { request_id: id.into(), ..query("a") }
}

#[tokio::test]
async fn one_id_through_two_routers_at_once_is_charged_once_and_answered_alike() {
    let cluster = TestCluster::with_replicas(2, 3).await;
    let ids = [cluster.id_on(0, "a"), cluster.id_on(1, "b")];
    cluster.put(ids.iter().map(|id| bidder(id, "70").bids("a", "1"))).await;
    // Many ids are under way together, so the routers see different budgets, and the last run dry.
    let race = async |number: u32| {
        let request = AllocateRequest { slots: 1 + number % 2, ..with_id(&number.to_string()) };
        let answers =
            join_all(cluster.routers.iter().map(|router| router.allocate(request.clone()))).await;
        assert_eq!(answers[0], answers[1]);
        assert_eq!(answers[0], cluster.allocate(request).await);
        answers[0].placements.len()
    };
    let mut sold = 0;
    for wave in 0..10 {
        sold += join_all((wave * 12..wave * 12 + 12).map(race)).await.iter().sum::<usize>();
    }
    assert_eq!(sold, 140);
    let rows = cluster.report().await.unwrap();
    assert_eq!(
        rows.iter().map(|row| (row.showings, row.billed_micros)).collect::<Vec<_>>(),
        [(70, micros("70")); 2]
    );
}

#[tokio::test]
async fn an_id_with_a_different_request_is_an_error_of_its_own() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "10").bids("a", "1").bids("b", "1")]).await;
    let first = cluster.allocate(with_id("x")).await;
    assert_eq!(cluster.allocate(AllocateRequest { slots: 1, ..with_id("x") }).await, first);
    for other in [
        AllocateRequest { query: "b".into(), ..with_id("x") },
        AllocateRequest { slots: 2, ..with_id("x") },
        AllocateRequest { reserve_micros: 1, ..with_id("x") },
    ] {
        let status = cluster.routers[1].allocation().allocate(other).await.unwrap_err();
        assert_eq!(status.code(), tonic::Code::AlreadyExists);
        assert_eq!(Failure::from(status).reason(), FailureReason::RequestIdReused);
    }
    assert_eq!(cluster.bidder("a").await.spent_today_micros, micros("1"));
}

#[tokio::test]
async fn no_winner_is_an_answer_that_a_retry_gets_too() {
    let cluster = TestCluster::start(2).await;
    assert_eq!(cluster.allocate(with_id("x")).await.placements, []);
    cluster.put([bidder("a", "10").bids("a", "1")]).await;
    assert_eq!(cluster.allocate(with_id("x")).await.placements, []);
}

#[tokio::test]
async fn at_the_cap_new_ids_are_refused_and_old_ones_last_their_window() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "10").bids("a", "1")]).await;
    cluster
        .configure(UpdateSettingsRequest { max_request_ids: Some(2), ..Default::default() })
        .await;
    let first = cluster.allocate(with_id("x")).await;
    cluster.allocate(with_id("y")).await;
    cluster.advance(30).await;
    assert_eq!(
        cluster.try_allocate(with_id("z")).await.unwrap_err().reason(),
        FailureReason::Overloaded
    );
    assert_eq!(cluster.allocate(with_id("x")).await, first);
    assert_eq!(cluster.bidder("a").await.spent_today_micros, micros("2"));

    cluster.advance(1).await;
    cluster.allocate(with_id("z")).await;
    assert_ne!(cluster.allocate(with_id("x")).await, first);
    assert_eq!(cluster.bidder("a").await.spent_today_micros, micros("4"));
}
