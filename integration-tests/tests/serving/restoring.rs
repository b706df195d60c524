//! A shard that holds part of a backup, and what a backup knows of later shards.

use allot_api::v1::{Billing, EventOutcome};

use allot_protocol::pb::{RestorePart, SessionRequest, command, session_request};
use allot_router::{GrpcNetwork, Network};
use allot_testkit::{BidderBuilder, TestCluster, bidder, micros, query, winners};
use futures::StreamExt;

#[tokio::test]
async fn a_half_restored_shard_counts_as_down() {
    let cluster = TestCluster::start(2).await;
    let id = cluster.id_on(0, "whole");
    cluster.put([bidder(&id, "10").bids("a", "1")]).await;
    let (network, (requests, stream)) =
        (GrpcNetwork::new(cluster.local.dialer.clone()), tokio::sync::mpsc::channel(1));
    let (_, replicas) = cluster.local.file.shards().nth(1).unwrap();
    let mut replies = network.open(&replicas[0], stream).await.unwrap();

    for (number, last) in [(0, false), (1, true)] {
        let part = command::Kind::Restore(RestorePart { number, last, ..Default::default() });
        let kind = Some(session_request::Kind::Command(part.into()));
        requests.send(SessionRequest { kind, ..Default::default() }).await.unwrap();
        replies.next().await.unwrap();
        let answer = cluster.allocate(query("a")).await;
        assert_eq!((winners(&answer), answer.partial), (vec![(&*id, micros("1"))], !last));
    }
}

#[tokio::test]
async fn tokens_of_a_shard_that_was_added_after_the_backup_are_valid_after_its_restore() {
    let mut cluster = TestCluster::start(1).await;
    let ids: Vec<_> = (0..12).map(|number| number.to_string()).collect();
    cluster.put(ids.iter().map(|id| bidder(id, "9").bids(id, "1").billed_on(Billing::Click))).await;
    let restored = cluster.restored(3).await;
    cluster.grow().await;
    assert!(cluster.status().await[1].bidders > 0);
    for id in &ids {
        let shown = cluster.show(id).await.unwrap();
        assert_eq!(restored.click(&shown).await, (EventOutcome::Billed, micros("1")));
    }
}
