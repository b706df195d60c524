//! Who sees a bidder, and when: schedules and frequency caps.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Calls, TestCluster, bidder, query};
use futures::future::join_all;

fn capped(cap: &str) -> BidderUpdate {
    BidderUpdate { frequency_cap: Some(cap.into()), ..bidder("a", "1000").bids("q", "1") }
}

async fn shown(calls: &Calls, user: &str, times: usize) -> usize {
    let answers =
        calls.batch(vec![AllocateRequest { user_id: user.into(), ..query("q") }; times]).await;
    answers.into_iter().map(|answer| answer.unwrap().placements.len()).sum()
}

#[tokio::test]
async fn a_schedule_follows_the_clocks_through_both_changes_of_the_year() {
    let cluster = TestCluster::start(1).await;
    let schedule = Some("sun 02:30-09:00".into());
    cluster
        .put([BidderUpdate {
            schedule,
            ..bidder("a", "99").bids("q", "1").in_zone("Europe/Berlin")
        }])
        .await;
    for (time, runs) in [
        ("2026-03-28T06:00:00Z", false),
        // The clocks go from 02:00 to 03:00.
        ("2026-03-29T00:59:59Z", false),
        ("2026-03-29T01:00:00Z", true),
        ("2026-03-29T06:59:59Z", true),
        ("2026-03-29T07:00:00Z", false),
        // They go from 03:00 back to 02:00.
        ("2026-10-25T00:30:00Z", true),
        ("2026-10-25T01:00:00Z", false),
        ("2026-10-25T01:30:00Z", true),
        ("2026-10-25T07:59:59Z", true),
        ("2026-10-25T08:00:00Z", false),
    ] {
        cluster.set_time(time).await;
        assert_eq!(cluster.show("q").await.is_some(), runs, "{time}");
    }
    assert_eq!(cluster.bidder("a").await.exclusion(), Exclusion::OutsideSchedule);
}

#[tokio::test]
async fn a_cap_counts_any_window_and_survives_a_backup() {
    let cluster = TestCluster::start(2).await;
    cluster.put([capped("3/1h")]).await;
    assert_eq!(shown(&cluster, "u", 2).await, 2);
    cluster.advance(1800).await;
    assert_eq!(
        [
            shown(&cluster, "u", 5).await,
            shown(&cluster, "v", 5).await,
            shown(&cluster, "", 5).await
        ],
        [1, 3, 5]
    );

    let cluster = cluster.restored(3).await;
    cluster.advance(1800).await;
    assert_eq!(shown(&cluster, "u", 5).await, 0);
    cluster.advance(1).await;
    assert_eq!([shown(&cluster, "u", 5).await, shown(&cluster, "v", 5).await], [2, 0]);
    cluster.put([capped("")]).await;
    assert_eq!(shown(&cluster, "v", 5).await, 5);
}

#[tokio::test]
async fn routers_that_race_for_one_user_keep_to_the_cap() {
    let cluster = TestCluster::with_replicas(1, 3).await;
    cluster.put([capped("3/24h")]).await;
    for user in ["u", "v", "w"] {
        let calls = (0..40).map(|at| shown(&cluster.routers[at % 2], user, 1));
        assert_eq!(join_all(calls).await.iter().sum::<usize>(), 3);
    }
}

#[tokio::test]
async fn with_no_room_new_users_are_kept_out_and_none_is_forgotten() {
    let cluster = TestCluster::start(1).await;
    cluster.put([capped("2/1h")]).await;
    cluster
        .configure(UpdateSettingsRequest { max_capped_users: Some(2), ..Default::default() })
        .await;
    let requests = ["u", "v", "w", "u", "u"]
        .map(|user| AllocateRequest { user_id: user.into(), ..query("q") });
    let answers = cluster.batch(requests.into()).await;
    assert_eq!(
        Vec::from_iter(answers.into_iter().map(|it| it.unwrap().placements.len())),
        [1, 1, 0, 1, 0]
    );
    for (user, exclusion) in [("w", Exclusion::NoRoomForUser), ("u", Exclusion::FrequencyCap)] {
        let request =
            ExplainRequest { query: "q".into(), user_id: user.into(), ..Default::default() };
        assert_eq!(
            cluster.allocation().explain(request).await.unwrap().into_inner().bidders[0]
                .exclusion(),
            exclusion
        );
    }
    cluster
        .until("status warns", |it| {
            it.replicas[0].warnings.iter().any(|it| it.contains("max-capped-users"))
        })
        .await;
    cluster.advance(3601).await;
    assert_eq!(shown(&cluster, "w", 3).await, 2);
}
