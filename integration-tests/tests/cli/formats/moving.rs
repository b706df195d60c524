//! The folder of `write_moving` in `fixtures/format-2/write.sh`. Shard 1 has frozen four partitions,
//! and shard 0 has loaded the first of their three parts.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use allot_clock::Clock;
use allot_local::{LocalCluster, Shape};
use allot_protocol::pb::{SessionRequest, command, session_request};
use allot_protocol::version;
use allot_router::{GrpcNetwork, Network, Options, Router};
use allot_testkit::{eventually, run, time};
use futures::StreamExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::recorded::{Tokens, gives_the_answers};
use super::{balances, has_numbered_keywords, of_shards, open, reopen, unpacked, winner};
use crate::{ALLOT, Dev};

const FOLDER: &str = "format-2/moving.tar.gz";
/// From just before the move.
const ANSWERS: &str = "format-2/moving-answers.txt";
const TOKENS: Tokens = Tokens("format-2/moving-tokens.txt");
/// The layout's, until the move ends.
const EPOCH_BEFORE: u64 = 2;

/// `allot dev` reads the shards as it starts, and so would race to finish the move. This router does
/// only what it is asked, until the token is cancelled.
async fn idle_cluster(data: &Path) -> (LocalCluster, Router, CancellationToken) {
    let clock = Clock::manual(time("2026-03-01T12:00:00Z"));
    let shape = Shape { shards: 2, replicas: 1 };
    let cluster = LocalCluster::start(data, shape, |_| clock.clone()).await.unwrap();
    let (network, stop) =
        (Arc::new(GrpcNetwork::new(cluster.dialer.clone())), CancellationToken::new());
    let router = Router::start(&cluster.file, network, Options::new(1), clock, stop.clone());
    (cluster, router, stop)
}

async fn finalize_during_the_move(data: &Path) {
    let (cluster, router, stop) = idle_cluster(data).await;
    let network = GrpcNetwork::new(cluster.dialer.clone());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = listener.local_addr().unwrap().to_string();
    let serving = tokio::spawn(allot_router::serve(router, listener, stop.clone()));

    let mut finalize = Command::new(ALLOT);
    finalize.args(["upgrade", "finalize", "--endpoint", &endpoint]);
    eventually("the upgrade is finalized", async || {
        (run(&mut finalize, b"").code == Some(0)).then_some(())
    })
    .await;
    for (_, replicas) in cluster.file.shards() {
        let shard = network.probe(&replicas[0]).await.unwrap();
        assert_eq!(shard.ledger_version, version::current());
        assert_eq!(shard.layout.unwrap().epoch, EPOCH_BEFORE, "the move has ended too soon");
    }
    stop.cancel();
    serving.await.unwrap().unwrap();
    cluster.stop().await.unwrap();
}

fn creates_no_bidder_twice(dev: &Dev) {
    for id in ["first-1427", "last-5", "marked-1682"] {
        dev.sh(&format!("allot bidder add {id} --daily-budget 1")).assert_fails(2, "exists");
    }
}

async fn finishes_the_move_and_loses_nothing(mut dev: Dev) {
    let has_moved = async || (of_shards(&dev, "partitions") == [516, 508]).then_some(());
    eventually("the move has ended", has_moved).await;
    gives_the_answers(&dev, ANSWERS);
    // The old owner forgets its copy last.
    let has_forgotten = async || (of_shards(&dev, "bidders") == [5, 1]).then_some(());
    eventually("each bidder is on one shard", has_forgotten).await;
    reopen(&mut dev);

    TOKENS.assert_retry(&dev, "kites --request-id id-360", "remembered");
    TOKENS.assert_event(&dev, "click", "used", "duplicate", 0);
    let credit = dev.sh("allot wallet credit late-228 40 --key payment-1 --json").json();
    assert_eq!(credit["repeated"], true);
    creates_no_bidder_twice(&dev);
    assert_eq!(winner(&dev, "gloves --user-id once"), None);
    gives_the_answers(&dev, ANSWERS);
    has_numbered_keywords(&dev, "wide-396", 1200, 500);

    // Taking the reshard back moves partitions 0 to 3, and so parts the mark that moved from its bidder.
    dev.sh("allot reshard --cluster data/cluster.toml").ok();
    assert_eq!(of_shards(&dev, "partitions"), [512, 512]);
    creates_no_bidder_twice(&dev);
    gives_the_answers(&dev, ANSWERS);

    let wallets = ["early-1030", "late-228", "sail"];
    assert_eq!(balances(&dev, wallets), [37_000_000, 34_250_000, 39_300_000]);
    TOKENS.assert_event(&dev, "click", "fresh", "billed", 1_500_000);
    assert_eq!(winner(&dev, "kites"), Some(("first-1427".into(), 3_000_000)));
    assert_eq!(balances(&dev, wallets), [35_500_000, 31_250_000, 39_300_000]);
}

#[tokio::test]
async fn a_move_of_version_2_ends_and_loses_nothing() {
    finishes_the_move_and_loses_nothing(open(FOLDER)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_of_version_2_ends_and_loses_nothing_once_finalized() {
    let folder = unpacked(FOLDER);
    finalize_during_the_move(&folder.path().join("data")).await;
    finishes_the_move_and_loses_nothing(Dev::start_in(folder, &[])).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_into_a_shard_of_an_older_version_waits_and_is_named_until_that_is_finalized() {
    let folder = unpacked(FOLDER);
    let data = folder.path().join("data");
    finalize_only_the_old_owner(&data).await;
    let (cluster, router, stop) = idle_cluster(&data).await;
    let stuck = async || {
        let shards = router.status().await;
        shards.into_iter().find(|shard| shard.trouble.contains("stuck")).map(|shard| shard.trouble)
    };
    let trouble = eventually("the status names the move", stuck).await;
    assert_eq!(
        trouble,
        "the move of 4 partitions from shard 1 to shard 0 is stuck: the data is of version 2; run `allot upgrade finalize` first"
    );
    assert_eq!(router.list_bidders(Default::default()).await.unwrap_err().message(), trouble);
    router.finalize_upgrade().await.unwrap();
    stop.cancel();
    cluster.stop().await.unwrap();
    finishes_the_move_and_loses_nothing(Dev::start_in(folder, &[])).await;
}

/// As an upgrade leaves it that is interrupted between the two shards.
async fn finalize_only_the_old_owner(data: &Path) {
    let (cluster, _, stop) = idle_cluster(data).await;
    let (network, (_, replicas)) =
        (GrpcNetwork::new(cluster.dialer.clone()), cluster.file.shards().nth(1).unwrap());
    eventually("it leads", async || {
        network.probe(&replicas[0]).await.ok().filter(|probe| probe.leading)
    })
    .await;
    let (requests, stream) = tokio::sync::mpsc::channel(1);
    let mut replies = network.open(&replicas[0], stream).await.unwrap();
    let kind =
        Some(session_request::Kind::Command(command::Kind::Upgrade(version::current()).into()));
    requests.send(SessionRequest { kind, ..Default::default() }).await.unwrap();
    replies.next().await.unwrap();
    stop.cancel();
    cluster.stop().await.unwrap();
}
