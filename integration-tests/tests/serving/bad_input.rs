use allot_api::v1::*;
use allot_protocol::limits;
use allot_testkit::{BidderBuilder, TestCluster, bid, bidder, query};
use futures::future::join_all;
use tonic::Code;

fn bad_queries() -> Vec<(AllocateRequest, &'static str)> {
    vec![
        (query(" \t"), "the query is empty"),
        (query(&"a".repeat(limits::QUERY_BYTES + 1)), "the limit is 2048"),
        (query(&"\u{fdfa}".repeat(600)), "the normalized query"),
        (AllocateRequest { slots: u32::MAX, ..query("a") }, "above the limit of 100"),
        (AllocateRequest { reserve_micros: -1, ..query("a") }, "the reserve is negative"),
        (
            AllocateRequest { reserve_micros: i64::MAX, ..query("a") },
            "the reserve is above the limit",
        ),
        (
            AllocateRequest { request_id: "x".repeat(257), ..query("a") },
            "the request id has 257 bytes",
        ),
    ]
}

#[tokio::test]
async fn a_bad_query_is_refused_with_its_cause_and_fails_alone() {
    let cluster = TestCluster::start(2).await;
    cluster.put([bidder("a", "100").bids("a", "1")]).await;
    for (request, cause) in bad_queries() {
        let status = cluster.allocation().allocate(request.clone()).await.unwrap_err();
        assert!(
            status.code() == Code::InvalidArgument && status.message().contains(cause),
            "{status:?}"
        );

        let requests = vec![query("a"), request, query("a")];
        let message = tokio_stream::once(AllocateStreamRequest { requests: requests.clone() });
        let mut stream = cluster.allocation().allocate_stream(message).await.unwrap().into_inner();
        let streamed = stream
            .message()
            .await
            .unwrap()
            .unwrap()
            .results
            .into_iter()
            .map(AllocateResult::into_result);
        for results in [streamed.collect(), cluster.batch(requests).await] {
            let sold: Vec<_> = results
                .into_iter()
                .map(|it| it.map(|it| it.placements.len()).map_err(|it| it.reason()))
                .collect();
            assert_eq!(sold, [Ok(1), Err(FailureReason::InvalidRequest), Ok(1)]);
        }
    }
    assert_eq!(cluster.report().await.unwrap()[0].showings, 4 * bad_queries().len() as u64);
}

#[tokio::test]
async fn a_batch_above_the_limit_is_refused_whole() {
    let cluster = TestCluster::start(1).await;
    let requests = vec![query("a"); limits::BATCH + 1];
    let status =
        cluster.allocation().allocate_batch(AllocateBatchRequest { requests }).await.unwrap_err();
    assert_eq!(status.code(), Code::InvalidArgument);
    let requests = vec![AllocateRequest { slots: 100, ..query("a") }; 1001];
    let status =
        cluster.allocation().allocate_batch(AllocateBatchRequest { requests }).await.unwrap_err();
    assert!(status.message().contains("100100 slots in one message"), "{status:?}");
    let events = vec![Event::default(); limits::BATCH + 1];
    let status =
        cluster.allocation().report_events(ReportEventsRequest { events }).await.unwrap_err();
    assert_eq!(status.code(), Code::InvalidArgument);
    assert_eq!(cluster.batch(Vec::new()).await, []);
}

#[tokio::test]
async fn one_bad_bidder_changes_none_on_any_shard() {
    let cluster = TestCluster::start(2).await;
    let (good, id) = (cluster.id_on(0, "good"), cluster.id_on(1, "bad"));
    let fine = || bidder(&id, "1");
    let phrase = Bid { match_type: MatchType::Phrase.into(), ..bid("?!", "1") };
    let many = BidList { bids: vec![bid("a", "1"); limits::BIDS_PER_BIDDER + 1] };
    for (bad, code, cause) in [
        (bidder("", "1"), Code::InvalidArgument, "id is empty"),
        (bidder("a\nb", "1"), Code::InvalidArgument, "control character"),
        (bidder(&good, "2"), Code::InvalidArgument, "twice"),
        (
            BidderUpdate { daily_budget_micros: Some(-1), ..fine() },
            Code::InvalidArgument,
            "negative",
        ),
        (
            BidderUpdate { daily_budget_micros: None, ..fine() },
            Code::InvalidArgument,
            "needs a daily budget",
        ),
        (BidderUpdate { must_exist: true, ..fine() }, Code::NotFound, "no bidder"),
        (BidderUpdate { billing: 9, ..fine() }, Code::InvalidArgument, "billing 9"),
        (
            BidderUpdate { start_time: Some(9), end_time: Some(8), ..fine() },
            Code::InvalidArgument,
            "end time",
        ),
        (BidderUpdate { end_time: Some(i64::MAX), ..fine() }, Code::InvalidArgument, "not a time"),
        (BidderUpdate { bids: Some(many), ..fine() }, Code::InvalidArgument, "limit of 200000"),
        (fine().in_zone("Mars/Olympus"), Code::InvalidArgument, "not an IANA name"),
        (fine().bids(" ", "1"), Code::InvalidArgument, "keyword is empty"),
        (fine().with(phrase), Code::InvalidArgument, "no words"),
        (
            fine().with(Bid { bid_micros: -1, ..bid("a", "1") }),
            Code::InvalidArgument,
            "bid 1: the bid is negative",
        ),
        (
            fine().with(Bid { click_rate_ppm: 1_000_001, ..bid("a", "1") }),
            Code::InvalidArgument,
            "click rate",
        ),
    ] {
        let request = PutBiddersRequest { bidders: vec![bidder(&good, "1"), bad] };
        let status = cluster.admin().put_bidders(request).await.unwrap_err();
        assert!(status.code() == code && status.message().contains(cause), "{cause}: {status:?}");
    }
    assert!(cluster.status().await.iter().all(|shard| shard.bidders == 0));
}

#[tokio::test]
async fn the_largest_amounts_add_up_without_wrapping() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "1000000000000").bids("a", "1000000000000")]).await;
    let mut sold = 0;
    for _ in 0..12 {
        sold += cluster.sell("a", 3).await;
        cluster.advance(24 * 3600).await;
    }
    assert_eq!(
        (sold, cluster.bidder("a").await.spent_total_micros),
        (9, 9_000_000_000_000_000_000)
    );
}

#[tokio::test]
async fn many_calls_at_once_are_each_answered_or_refused_as_overload() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "1000000").bids("a", "1")]).await;
    let call = async |_| {
        cluster
            .allocation()
            .allocate_batch(AllocateBatchRequest { requests: vec![query("a"); 5000] })
            .await
    };
    let mut sold = 0;
    for answer in join_all((0..20).map(call)).await {
        match answer {
            Ok(answer) => {
                sold += answer
                    .into_inner()
                    .results
                    .into_iter()
                    .flat_map(AllocateResult::into_result)
                    .count()
            }
            Err(status) => assert_eq!(status.code(), Code::ResourceExhausted),
        }
    }
    assert_eq!(cluster.report().await.unwrap()[0].showings, sold as u64);
}
