//! What moves with a bidder, and what operators can do meanwhile.

use std::cell::Cell;
use std::path::Path;
use std::process::Command;

use allot_api::v1::*;
use allot_local::Shape;
use allot_net::ClusterFile;
use allot_testkit::{BidderBuilder, Calls, TestCluster, bid, bidder, query, run};
use futures::future::join_all;

const BIDDERS: usize = 24;

fn request(number: usize, id: &str) -> AllocateRequest {
    AllocateRequest {
        user_id: "u".into(),
        request_id: format!("{id} {number}"),
        ..query(&number.to_string())
    }
}

async fn ads(router: &Calls, id: &str) -> Vec<Placement> {
    let answers = router.batch((0..BIDDERS).map(|it| request(it, id)).collect()).await;
    answers.into_iter().flat_map(|it| it.unwrap().placements).collect()
}

async fn click_all(router: &Calls, ads: &[Placement]) -> Vec<EventOutcome> {
    let events = ads.iter().map(|it| Event {
        token: it.token.clone(),
        kind: EventKind::Click.into(),
        ..Default::default()
    });
    router.events(events.collect()).await.iter().map(EventResult::outcome).collect()
}

async fn with_bidders(shards: usize) -> TestCluster {
    let cluster = TestCluster::start(shards).await;
    let change = UpdateSettingsRequest {
        click_rates: ClickRates::Learned.into(),
        request_id_window_seconds: Some(86_400),
        ..Default::default()
    };
    cluster.configure(change).await;
    let zones = ["UTC", "Asia/Tokyo", "America/Lima"];
    let bidders = (0..BIDDERS).map(|it| BidderUpdate {
        frequency_cap: Some("4/7d".into()),
        ..bidder(&it.to_string(), "100")
            .billed_on(Billing::Click)
            .in_zone(zones[it % 3])
            .with(Bid { click_rate_ppm: 100_000, ..bid(&it.to_string(), "1") })
    });
    cluster.put(bidders).await;
    cluster
}

/// All that an operator can see of the bidders.
async fn seen(router: &Calls) -> (Vec<GetBidderResponse>, Vec<ReportRow>, Vec<ExplainResponse>) {
    let get = async |it: usize| {
        router
            .admin()
            .get_bidder(GetBidderRequest { id: it.to_string() })
            .await
            .unwrap()
            .into_inner()
    };
    let explain = async |it: usize| {
        let request =
            ExplainRequest { query: it.to_string(), user_id: "u".into(), ..Default::default() };
        router.allocation().explain(request).await.unwrap().into_inner()
    };
    (
        join_all((0..BIDDERS).map(get)).await,
        router.report().await.unwrap(),
        join_all((0..BIDDERS).map(explain)).await,
    )
}

#[tokio::test]
async fn everything_of_a_bidder_moves_with_it_and_old_tokens_and_request_ids_count_once() {
    let mut cluster = with_bidders(2).await;
    let other = cluster.routers[1].clone();
    click_all(&other, &ads(&other, "long ago").await).await;
    cluster.advance(2 * 86_400).await;
    let (clicked, unclicked) = (ads(&other, "clicked").await, ads(&other, "unclicked").await);
    assert_eq!(click_all(&other, &clicked).await, [EventOutcome::Billed; BIDDERS]);
    let shares = |it: usize| vec![PlannedShare { bidder_id: it.to_string(), share_ppm: 1_000_000 }];
    let queries =
        (0..BIDDERS).map(|it| PlannedQuery { query: it.to_string(), shares: shares(it) }).collect();
    cluster.admin().put_plan(PutPlanRequest { queries }).await.unwrap();
    cluster
        .configure(UpdateSettingsRequest { policy: Policy::Forecast.into(), ..Default::default() })
        .await;
    let before = seen(&other).await;
    assert!(
        before.0.iter().all(|it| it.learned_click_rates_ppm[0] > 100_000
            && it.bidder.as_ref().unwrap().held_micros > 0)
    );
    assert!(before.2.iter().all(|it| it.bidders[0].planned));

    // A shard's number is used again, by one with a new folder.
    for grows in [true, false, false, true] {
        if grows {
            cluster.grow().await
        } else {
            cluster.shrink().await
        }
        assert_eq!(seen(&other).await, before);
        assert_eq!(
            (ads(&other, "clicked").await, ads(&cluster, "unclicked").await),
            (clicked.clone(), unclicked.clone())
        );
        assert_eq!(click_all(&other, &clicked).await, [EventOutcome::Duplicate; BIDDERS]);
        assert!(other.status().await.iter().all(|it| it.bidders > 0));
    }
    assert_eq!(click_all(&other, &unclicked).await, [EventOutcome::Billed; BIDDERS]);
    assert_eq!(
        (ads(&other, "last").await.len(), ads(&other, "past the cap").await.len()),
        (BIDDERS, 0)
    );
    let restored = cluster.restored(3).await;
    assert_eq!(restored.report().await.unwrap(), other.report().await.unwrap());
    assert_eq!(click_all(&restored, &unclicked).await, [EventOutcome::Duplicate; BIDDERS]);
}

#[tokio::test]
async fn operators_calls_during_a_reshard_see_each_bidder_once_and_lose_no_change() {
    let cluster = with_bidders(2).await;
    let (other, done) = (cluster.routers[1].clone(), Cell::new(false));
    ads(&other, "first").await;
    let edits = async {
        for budget in 100.. {
            other.put((0..BIDDERS).map(|it| bidder(&it.to_string(), &budget.to_string()))).await;
            let rows = other.report().await.unwrap();
            assert_eq!(
                Vec::from_iter(rows.iter().map(|it| it.budget_micros)),
                [budget * 1_000_000; BIDDERS]
            );
            assert!(seen(&other).await.2.iter().all(|it| it.bidders.len() == 1 && !it.partial));
            if done.get() {
                break;
            }
        }
    };
    let backups = async {
        while !done.get() {
            assert_eq!(cluster.restored(1).await.report().await.unwrap().len(), BIDDERS);
        }
    };
    let shrink = async {
        let file = ClusterFile::new(cluster.file.shards().take(1).map(|it| it.1.to_vec()));
        // Two at once help each other.
        let (first, second) = tokio::join!(cluster.reshard(&file), other.reshard(&file));
        done.set(true);
        first.and(second).unwrap();
    };
    tokio::join!(edits, backups, shrink);
}

#[tokio::test]
async fn a_file_that_is_not_the_clusters_is_refused_with_the_cause() {
    let cluster = TestCluster::start(3).await;
    let shards: Vec<_> = cluster.file.shards().map(|it| it.1.to_vec()).collect();
    for (listed, cause) in [
        (&[0][..], "one at a time"),
        (&[0, 2], "only the last shard"),
        (&[1, 0, 2], "keep the order"),
        (&[], "list 1 to"),
    ] {
        let file = ClusterFile::new(listed.iter().map(|it: &usize| shards[*it].clone()));
        let refusal = cluster.reshard(&file).await.unwrap_err();
        assert!(refusal.message().contains(cause), "{refusal}");
    }
    cluster.reshard(&cluster.file).await.unwrap();
    assert_eq!(
        Vec::from_iter(cluster.status().await.iter().map(|it| it.partitions)),
        [342, 341, 341]
    );
}

#[tokio::test]
async fn a_cluster_that_version_1_founded_grows_and_shrinks_with_its_spend_and_tokens() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1");
    let folder = tempfile::tempdir().unwrap();
    let mut tar = Command::new("tar");
    run(
        tar.args(["--strip-components=1", "-xzf"])
            .arg(fixtures.join("data.tar.gz"))
            .current_dir(&folder),
        b"",
    )
    .ok();
    let shape = Shape::stored(folder.path()).unwrap().unwrap();
    let mut cluster = TestCluster::in_folder(folder, shape).await;
    let remembered = AllocateRequest { request_id: "remembered".into(), ..query("shoes") };
    let before = (cluster.report().await.unwrap(), cluster.allocate(remembered.clone()).await);
    cluster.admin().finalize_upgrade(FinalizeUpgradeRequest {}).await.unwrap();
    cluster.grow().await;
    while cluster.file.shards().len() > 1 {
        cluster.shrink().await;
    }
    assert_eq!(cluster.allocate(remembered).await, before.1);
    assert_eq!(cluster.report().await.unwrap(), before.0);
    let tokens = std::fs::read_to_string(fixtures.join("tokens.txt")).unwrap();
    let ads: Vec<_> =
        tokens.lines().map(|it| Placement { token: it.into(), ..Placement::default() }).collect();
    assert_eq!(click_all(&cluster, &ads).await, [EventOutcome::Duplicate, EventOutcome::Billed]);
}
