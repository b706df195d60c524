//! Promise 6: what a heavy caller may cost. `drill limits` tries the same at full size.

use allot_api::Client;
use allot_api::v1::*;
use allot_protocol::limits;
use allot_testkit::{BidderBuilder, TestCluster, bid, bidder, eventually, query};
use futures::future::join_all;
use tonic::Code;

async fn entries(cluster: &TestCluster) -> u64 {
    cluster.status().await[0].replicas[0].applied_index
}

#[tokio::test]
async fn distinct_queries_on_a_crowded_broad_keyword_are_all_served() {
    let cluster = TestCluster::start(2).await;
    let shoes = |number: i64| {
        let bid = Bid {
            match_type: MatchType::Broad.into(),
            bid_micros: 10_000 * (10 + number % 191),
            ..bid("shoes", "0")
        };
        bidder(&number.to_string(), "100").with(bid)
    };
    cluster.put((0..1000).map(shoes)).await;
    let answers = cluster
        .batch((0..10_000).map(|number| query(&format!("shoes model{number}"))).collect())
        .await;
    assert!(answers.into_iter().all(|answer| answer.unwrap().placements.len() == 1));
}

#[tokio::test]
async fn copies_of_a_request_id_in_one_batch_take_one_round() {
    let cluster = TestCluster::start(1).await;
    cluster.put([bidder("a", "10").bids("a", "1")]).await;
    let (copy, before) =
        (AllocateRequest { request_id: "x".into(), ..query("a") }, entries(&cluster).await);
    let mut requests = vec![copy.clone(); 3000];
    requests.push(AllocateRequest { slots: 2, ..copy });
    let mut answers = cluster.batch(requests).await;
    assert_eq!(answers.pop().unwrap().unwrap_err().reason(), FailureReason::RequestIdReused);
    assert!(answers[0].is_ok() && answers.iter().all(|answer| *answer == answers[0]));
    // Each of the batch's few rounds may find the first one's plan, and send its charge again.
    assert!(entries(&cluster).await - before < 10);
    assert_eq!(cluster.report().await.unwrap()[0].showings, 1);
}

#[tokio::test]
async fn concurrent_single_events_share_log_entries() {
    let cluster = TestCluster::start(1).await;
    cluster.put([crate::billing::per_click("a", "10000")]).await;
    let answers = cluster.batch(vec![query("a"); 1000]).await;
    let shown: Vec<_> = answers.into_iter().flat_map(|it| it.unwrap().placements).collect();
    let before = entries(&cluster).await;
    let outcomes = join_all(shown.iter().map(|it| cluster.click(it))).await;
    assert_eq!(outcomes, [(EventOutcome::Billed, 2_000_000); 1000]);
    assert!(entries(&cluster).await - before < 500);
}

#[tokio::test]
async fn a_stream_message_with_too_many_items_ends_the_stream_after_the_earlier_answers() {
    let cluster = TestCluster::start(1).await;
    let messages = [limits::BATCH, limits::BATCH + 1]
        .map(|count| AllocateStreamRequest { requests: vec![Default::default(); count] });
    let mut answers = cluster
        .allocation()
        .allocate_stream(tokio_stream::iter(messages))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(answers.message().await.unwrap().unwrap().results.len(), limits::BATCH);
    let status = answers.message().await.unwrap_err();
    assert!(
        status.code() == Code::InvalidArgument && status.message().contains("10001 items"),
        "{status:?}"
    );
}

#[tokio::test]
async fn a_stream_that_is_not_read_is_bounded_by_its_slots() {
    let cluster = TestCluster::start(1).await;
    cluster
        .put((0..100).map(|number| bidder(&number.to_string(), "1000000").bids("a", "0.000001")))
        .await;
    let requests = vec![AllocateRequest { slots: 100, ..query("a") }; 50];
    let flood = tokio_stream::iter(std::iter::repeat(AllocateStreamRequest { requests }));
    let _unread = cluster.allocation().allocate_stream(flood).await.unwrap();
    let mut seen = vec![];
    let stalled = async || {
        seen.push(cluster.bidder("0").await.spent_today_micros * 100);
        assert!(seen[seen.len() - 1] < 150_000, "so many ads wait to be read: {seen:?}");
        seen.last_chunk::<10>().filter(|it| it[0] > 0 && it[0] == it[9]).map(drop)
    };
    eventually("the stream stalls", stalled).await;
}

#[tokio::test]
async fn a_keyword_that_normalizing_makes_too_long_is_refused() {
    let cluster = TestCluster::start(1).await;
    let phrase =
        |count| Bid { match_type: MatchType::Phrase.into(), ..bid(&"㌖".repeat(count), "1") };
    cluster.put([bidder("a", "10").with(phrase(56))]).await;
    assert!(cluster.show(&"キロメートル".repeat(57)).await.is_some());
    let bidders = vec![bidder("b", "10").with(phrase(57))];
    let status = cluster.admin().put_bidders(PutBiddersRequest { bidders }).await.unwrap_err();
    assert!(
        status.message().contains("normalized keyword has 1026 bytes; the limit is 1024"),
        "{status:?}"
    );
}

#[tokio::test]
async fn request_ids_of_large_answers_are_refused_once_they_fill_their_memory() {
    let cluster = TestCluster::start(1).await;
    let long = |number: usize| format!("{number:0256}");
    cluster
        .put(
            (0..100).map(|it| {
                bidder(&long(it), "1000").with(Bid { ad_id: long(it), ..bid("a", "0.01") })
            }),
        )
        .await;
    cluster
        .configure(UpdateSettingsRequest { max_request_ids: Some(10_000), ..Default::default() })
        .await;
    let request =
        |id: usize| AllocateRequest { slots: 100, request_id: id.to_string(), ..query("a") };
    let (first, mut id) = (cluster.allocate(request(0)).await, 0);
    let failure = loop {
        id += 1;
        assert!(id < 300, "32 MiB hold fewer such ids");
        if let Err(failure) = cluster.try_allocate(request(id)).await {
            break failure;
        }
    };
    assert_eq!(failure.reason(), FailureReason::Overloaded);
    assert_eq!(cluster.allocate(request(0)).await, first);
    cluster.advance(31).await;
    cluster.allocate(request(id)).await;
}

#[tokio::test]
async fn explain_shows_the_best_thousand_of_a_crowd_and_counts_the_rest() {
    let cluster = TestCluster::start(2).await;
    let bidders = (1..=3000).map(|it| bidder(&it.to_string(), "10000").bids("a", &it.to_string()));
    cluster.put(bidders).await;
    for pricing in [Pricing::Gsp, Pricing::NextBid] {
        cluster
            .configure(UpdateSettingsRequest { pricing: pricing.into(), ..Default::default() })
            .await;
        let request = ExplainRequest { query: "a".into(), ..Default::default() };
        let explained = cluster.allocation().explain(request).await.unwrap().into_inner();
        let rows = explained
            .bidders
            .iter()
            .map(|it| (it.bid_micros / 1_000_000, it.price_micros / 1_000_000));
        assert!(
            rows.eq((2001..=3000).rev().map(|bid| (bid, bid - 1))) && explained.omitted == 2000
        );
    }
}

#[tokio::test]
async fn the_clients_concurrent_calls_each_get_their_own_answer_or_failure() {
    let cluster = TestCluster::start(2).await;
    cluster.put((0..300).map(|it| bidder(&it.to_string(), "10").bids(&it.to_string(), "1"))).await;
    let client = Client::new([&cluster.address]).unwrap();
    let call = async |number: usize| {
        let text = match number % 100 {
            7 => String::new(),
            8 => "a".repeat(limits::MESSAGE_BYTES + 1),
            _ => number.to_string(),
        };
        let winner =
            client.allocate(query(&text)).await.map(|mut it| it.placements.remove(0).bidder_id);
        let expected =
            if text == number.to_string() { Ok(text) } else { Err(FailureReason::InvalidRequest) };
        assert_eq!(winner.map_err(|failure| failure.reason()), expected);
    };
    join_all((0..300).map(call)).await;
    assert_eq!(cluster.report().await.unwrap().iter().map(|row| row.showings).sum::<u64>(), 294);
}
