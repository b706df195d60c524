//! The Rust client.

use std::time::Duration;

use allot_api::Client;
use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, query};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// A way to a router that passes requests on and swallows every answer.
async fn one_way_to(router: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let (mut client, _) = listener.accept().await.unwrap();
        let (mut server, mut bytes) = (TcpStream::connect(router).await.unwrap(), [0; 4096]);
        while let Ok(count @ 1..) = client.read(&mut bytes).await {
            server.write_all(&bytes[..count]).await.unwrap();
        }
    });
    address
}

#[tokio::test]
async fn a_lost_answer_is_fetched_through_another_router_and_charged_once() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "10").bids("a", "1")]).await;
    let lossy = one_way_to(cluster.address.clone()).await;
    let alone = Client::new([&lossy]).unwrap().with_deadline(Duration::from_secs(2));
    let request = AllocateRequest { request_id: "mine".into(), ..query("a") };
    assert_eq!(
        alone.allocate(request.clone()).await.unwrap_err().reason(),
        FailureReason::OutcomeUnknown
    );

    let lossy = one_way_to(cluster.address.clone()).await;
    let client = Client::new([&lossy, &cluster.routers[1].address]).unwrap();
    assert_eq!(client.allocate(request).await.unwrap().placements.len(), 1);
    assert_eq!(client.allocate(query("a")).await.unwrap().placements.len(), 1);
    assert_eq!(cluster.bidder("a").await.spent_today_micros, micros("2"));
}

#[tokio::test]
async fn a_router_that_is_down_is_passed_over_and_known_to_have_charged_nothing() {
    let cluster = TestCluster::start(1).await;
    cluster.put([crate::billing::per_click("a", "10")]).await;
    // Bound but not listening, so the port stays ours and refuses.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let down = socket.local_addr().unwrap().to_string();

    let alone = Client::new([&down]).unwrap().with_deadline(Duration::from_millis(300));
    assert_eq!(alone.allocate(query("a")).await.unwrap_err().reason(), FailureReason::Unavailable);

    let client = Client::new([&down, &cluster.address, &down]).unwrap();
    let token = client.allocate(query("a")).await.unwrap().placements.remove(0).token;
    let click = Event { token, kind: EventKind::Click.into(), ..Default::default() };
    let outcomes = async |client: &Client| -> Vec<_> {
        client
            .report_events(vec![click.clone(); 2])
            .await
            .unwrap()
            .iter()
            .map(EventResult::outcome)
            .collect()
    };
    assert_eq!(outcomes(&alone).await, [EventOutcome::Retry; 2]);
    assert_eq!(outcomes(&client).await, [EventOutcome::Billed, EventOutcome::Duplicate]);
    assert_eq!(
        client.allocate(query("")).await.unwrap_err().reason(),
        FailureReason::InvalidRequest
    );
    assert!(Client::new(["no port"]).is_err() && Client::new([""; 0]).is_err());
}
