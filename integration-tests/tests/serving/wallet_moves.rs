//! A bidder that joins a wallet goes to that wallet's shard, with all that it has.

use allot_api::v1::*;
use allot_router::{GrpcNetwork, Network};
use allot_testkit::{BidderBuilder, Calls, TestCluster, bid, bidder, micros, query};
use futures::future::{join, join_all};
use tonic::Code;

fn joining(id: &str, wallet: &str) -> BidderUpdate {
    BidderUpdate { id: id.into(), wallet: Some(wallet.into()), ..Default::default() }
}

async fn bidders_by_shard(router: &Calls) -> Vec<u64> {
    router.status().await.iter().map(|it| it.bidders).collect()
}

#[tokio::test]
async fn spend_holds_tokens_and_request_ids_follow_a_bidder_through_its_wallets() {
    let cluster = TestCluster::start(3).await;
    let (id, [first, second]) = (cluster.id_on(0, "a"), [1, 2].map(|it| cluster.id_on(it, "w")));
    join(cluster.add_wallet(&first, "10"), cluster.add_wallet(&second, "10")).await;
    let bid = Bid { click_rate_ppm: 500_000, ..bid("shoes", "1") };
    cluster.put([bidder(&id, "100").billed_on(Billing::Click).with(bid)]).await;

    let mut shown = Vec::new();
    for (step, (wallet, shard)) in [(&*first, 1), (&second, 2), ("", 0)].into_iter().enumerate() {
        let request = AllocateRequest { request_id: step.to_string(), ..query("shoes") };
        let answer = cluster.allocate(request.clone()).await;
        cluster.put([joining(&id, wallet)]).await;
        assert_eq!(bidders_by_shard(&cluster).await, [0, 1, 2].map(|it| u64::from(it == shard)));
        assert_eq!(cluster.routers[1].allocate(request).await, answer);
        if !wallet.is_empty() {
            assert_eq!(cluster.wallet(wallet).await.held_micros, micros("0.5"));
        }
        assert_eq!(
            cluster.routers[1].click(&answer.placements[0]).await,
            (EventOutcome::Billed, micros("1"))
        );
        shown.extend(answer.placements);
    }
    for placement in &shown {
        assert_eq!(cluster.click(placement).await.0, EventOutcome::Duplicate);
    }
    let rows = cluster.report_by(Breakdown::Wallet).await.unwrap();
    let mut expected = [("", 1, 1), (&first, 1, 1), (&second, 1, 1)];
    expected.sort();
    assert_eq!(
        Vec::from_iter(rows.iter().map(|it| (
            &*it.wallet_id,
            it.showings,
            it.billed_micros / 1_000_000
        ))),
        expected
    );
    for wallet in [&first, &second] {
        let Wallet { balance_micros, held_micros, bidder_count, .. } = cluster.wallet(wallet).await;
        assert_eq!((balance_micros, held_micros, bidder_count), (micros("9"), 0, 0));
    }
}

#[tokio::test]
async fn two_routers_that_create_one_bidder_in_different_wallets_create_it_once() {
    let cluster = TestCluster::start(3).await;
    let wallets = [1, 2].map(|it| cluster.id_on(it, "w"));
    join_all(wallets.iter().map(|id| cluster.add_wallet(id, "10"))).await;
    let ids: Vec<_> = (0..30).map(|it| it.to_string()).collect();
    let puts = cluster.routers.iter().zip(&wallets).map(|(router, wallet)| {
        router.put(ids.iter().map(|id| bidder(id, "1").in_zone("Asia/Tokyo").in_wallet(wallet)))
    });
    join_all(puts).await;
    assert_eq!(bidders_by_shard(&cluster).await.iter().sum::<u64>(), 30);
    for id in &ids {
        let found = cluster.bidder(id).await;
        assert_eq!(
            (found.revision >= 2, &*found.day_time_zone, wallets.contains(&found.wallet)),
            (true, "Asia/Tokyo", true)
        );
    }
}

#[tokio::test]
async fn an_update_that_is_refused_moves_nobody() {
    let cluster = TestCluster::start(2).await;
    let (id, wallet) = (cluster.id_on(0, "a"), cluster.id_on(1, "w"));
    cluster.add_wallet(&wallet, "10").await;
    cluster.put([bidder(&id, "1")]).await;
    let stale = BidderUpdate { revision: Some(7), ..joining(&id, &wallet) };
    for (bidders, code) in [
        (vec![stale], Code::FailedPrecondition),
        (vec![joining(&id, &wallet), joining("new", &wallet)], Code::InvalidArgument),
    ] {
        assert_eq!(
            cluster.admin().put_bidders(PutBiddersRequest { bidders }).await.unwrap_err().code(),
            code
        );
        assert_eq!(
            (cluster.bidder(&id).await.wallet, bidders_by_shard(&cluster).await),
            (String::new(), vec![1, 0])
        );
    }
}

#[tokio::test]
async fn a_change_of_wallet_that_loses_to_another_edit_of_its_revision_changes_nothing() {
    let cluster = TestCluster::start(2).await;
    let wallets = [1, 0].map(|it| cluster.id_on(it, "w"));
    join_all(wallets.iter().map(|id| cluster.add_wallet(id, "10"))).await;
    cluster.put([bidder("a", "1").in_wallet(&wallets[0])]).await;
    for round in 0..40 {
        let before = cluster.bidder("a").await;
        let (wallet, revision) =
            (&wallets[usize::from(before.wallet == wallets[0])], Some(before.revision));
        let bidders = vec![BidderUpdate { revision, ..joining("a", wallet) }];
        let put = vec![bid("shoes", &(round + 1).to_string())];
        let edit = async {
            // Each round, it comes at a later step of the move.
            for _ in 0..round {
                cluster.wallet(wallet).await;
            }
            cluster.routers[1]
                .admin()
                .edit_bids(EditBidsRequest { bidder_id: "a".into(), put, remove: vec![], revision })
                .await
        };
        let (joined, edited) =
            join(cluster.admin().put_bidders(PutBiddersRequest { bidders }), edit).await;
        assert_eq!(
            [joined.is_ok(), edited.is_err()],
            [cluster.bidder("a").await.wallet == *wallet; 2],
            "round {round}"
        );
    }
}

#[tokio::test]
async fn a_deleted_bidders_wallet_pays_its_late_clicks_but_not_for_an_id_that_returns() {
    let cluster = TestCluster::start(2).await;
    for shard in 0..2 {
        let (id, wallet) = (cluster.id_on(0, &format!("{shard} ")), cluster.id_on(shard, "w"));
        cluster.add_wallet(&wallet, "10").await;
        cluster
            .put([bidder(&id, "5").billed_on(Billing::Click).bids(&id, "1").in_wallet(&wallet)])
            .await;
        let shown = cluster.show(&id).await.unwrap();
        cluster.admin().delete_bidder(DeleteBidderRequest { id: id.clone() }).await.unwrap();
        cluster.click(&shown).await;
        cluster.put([bidder(&id, "5").bids(&id, "1")]).await;
        assert_eq!(
            (cluster.sell(&id, 9).await, cluster.wallet(&wallet).await.balance_micros),
            (4, micros("9"))
        );
    }
}

#[tokio::test]
async fn wallets_keep_their_bidders_through_reshards_and_a_restore() {
    let mut cluster = TestCluster::start(2).await;
    let names: Vec<_> = (0..24).map(|it| it.to_string()).collect();
    // A wallet may have a bidder's name.
    join_all(names[..8].iter().map(|id| cluster.add_wallet(id, "100"))).await;
    cluster
        .put(
            names
                .iter()
                .zip(names[..8].iter().rev().cycle())
                .map(|(id, wallet)| bidder(id, "100").bids(id, "1").in_wallet(wallet)),
        )
        .await;
    let mut sold = 0;
    let mut check = async |cluster: &TestCluster| {
        let requests = names
            .iter()
            .map(|it| AllocateRequest { request_id: format!("{it} {sold}"), ..query(it) });
        let answers = cluster.batch(requests.collect()).await;
        let shown = answers.into_iter().map(|it| it.unwrap().placements.remove(0));
        for placement in shown {
            assert_eq!(cluster.convert(&placement, "1").await, EventOutcome::Counted);
        }
        sold += 3;
        // Without its mark, a bidder's own shard would take this for a new bidder.
        cluster.put(names.iter().map(|id| bidder(id, "100"))).await;
        assert_eq!(bidders_by_shard(cluster).await.iter().sum::<u64>(), 24);
        let wallets = allot_net::pages::wallets(cluster.admin()).await.unwrap();
        let wallets: Vec<_> =
            wallets.iter().map(|it| (it.balance_micros, it.bidder_count)).collect();
        assert_eq!(wallets, [((100 - sold) * 1_000_000, 3); 8]);
    };
    check(&cluster).await;
    cluster.grow().await;
    check(&cluster).await;
    cluster.shrink().await;
    check(&cluster).await;
    check(&cluster.restored(5).await).await;
}

#[tokio::test]
async fn a_plan_reaches_a_bidder_on_its_wallets_shard() {
    let cluster = TestCluster::start(2).await;
    let (id, wallet) = (cluster.id_on(0, "a"), cluster.id_on(1, "w"));
    cluster.add_wallet(&wallet, "10").await;
    cluster.put([bidder(&id, "1").bids("shoes", "1").in_wallet(&wallet)]).await;
    let shares = vec![PlannedShare { bidder_id: id, share_ppm: 1_000_000 }];
    let queries = vec![PlannedQuery { query: "shoes".into(), shares }];
    assert_eq!(
        cluster
            .admin()
            .put_plan(PutPlanRequest { queries })
            .await
            .unwrap()
            .into_inner()
            .unknown_shares,
        0
    );
}

/// It rises with each move.
async fn epoch(cluster: &TestCluster) -> u64 {
    let (network, (_, replicas)) =
        (GrpcNetwork::new(cluster.local.dialer.clone()), cluster.file.shards().next().unwrap());
    network.probe(&replicas[0]).await.unwrap().layout.unwrap().epoch
}

#[tokio::test]
async fn new_bidders_are_created_in_their_wallets_with_no_move_and_without_shard_0() {
    let cluster = TestCluster::start(3).await;
    let wallet = cluster.id_on(2, "w");
    cluster.add_wallet(&wallet, "10").await;
    let new = |id: String| bidder(&id, "1").bids(&id, "1").in_wallet(&wallet);
    for _ in 0..2 {
        cluster.put((0..10_000).map(|number| new(number.to_string()))).await;
    }
    assert_eq!((epoch(&cluster).await, bidders_by_shard(&cluster).await), (0, vec![0, 0, 10_000]));
    cluster.local.stop_replica(&cluster.file.shards().next().unwrap().1[0]);
    cluster.put([new(cluster.id_on(1, "late"))]).await;
    assert_eq!(cluster.bidder(&cluster.id_on(1, "late")).await.revision, 1);
}

#[tokio::test]
async fn bidders_with_a_long_history_join_a_wallet_in_several_moves() {
    let cluster = TestCluster::start(2).await;
    let (ids, wallet) = (
        Vec::from_iter((0..100).map(|number| cluster.id_on(0, &format!("{number} ")))),
        cluster.id_on(1, "w"),
    );
    cluster.add_wallet(&wallet, "10").await;
    cluster.put(ids.iter().map(|id| bidder(id, "1").bids(id, "1"))).await;
    for _ in 0..40 {
        cluster.batch(ids.iter().map(|id| query(id)).collect()).await;
        cluster.advance(24 * 3600).await;
    }
    let before = cluster.report().await.unwrap();
    cluster.put(ids.iter().map(|id| joining(id, &wallet))).await;
    assert!((3..10).contains(&epoch(&cluster).await));
    assert_eq!((before.len(), cluster.report().await.unwrap()), (4000, before));
}
