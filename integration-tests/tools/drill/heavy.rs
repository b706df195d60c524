//! The inputs of `drill limits`. Each panics if it is answered wrongly.

use std::time::Duration;

use allot_api::v1::*;
use allot_protocol::limits::{self, BATCH, BIDS_PER_BIDDER};
use allot_testkit::{BidderBuilder, Calls, bid, bidder, query};
use fastrand::Rng;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use tonic::{Code, Status};

use crate::listings;

type Case = fn(Calls) -> LocalBoxFuture<'static, ()>;

pub const CASES: [(&str, Case); 22] = [
    ("20,000 distinct queries on a broad keyword with 5,000 bidders", |it| {
        crowd(it, false).boxed_local()
    }),
    ("the same, each with a reserve of its own", |it| crowd(it, true).boxed_local()),
    ("10,000 on a keyword with 20,000 bidders, under `next-bid` and `balance`", |it| {
        ladder(it).boxed_local()
    }),
    ("40 callers at once, each with 500 reserves on a crowd", |it| many_callers(it).boxed_local()),
    ("a stream that turns from 200,000 cheap queries to 40,000 heavy ones", |it| {
        turning_stream(it).boxed_local()
    }),
    ("20,000 queries whose best bidders are blocked by a negative", |it| blocked(it).boxed_local()),
    ("10,000 four-word queries over 80,000 broad bids", |it| four_words(it).boxed_local()),
    ("10,000 queries of 2,000 bytes that match 500 two-word keywords", |it| {
        long_queries(it).boxed_local()
    }),
    ("64 explanations of a word with 20,000 bidders", |it| explanations(it).boxed_local()),
    ("32 MiB of keywords that normalizing has made six times as long", |it| {
        long_keywords(it).boxed_local()
    }),
    ("200,000 ads on a shared keyword, replaced and deleted", |it| many_ads(it).boxed_local()),
    ("10,000 queries on a word with 200,000 negatives", |it| negatives(it).boxed_local()),
    ("10,000 bidders with a million bids in one call", |it| many_bidders(it).boxed_local()),
    ("a plan of 500,000 queries, loaded twice", |it| large_plan(it).boxed_local()),
    ("100,000 slots in a batch, with the longest ids", |it| many_slots(it).boxed_local()),
    ("a stream of 100-slot queries that is not read", |it| unread_stream(it).boxed_local()),
    ("10,000 copies of one request id", |it| copies(it).boxed_local()),
    ("10,000 events in one call, and 4,000 single ones at once", |it| events(it).boxed_local()),
    ("30 MiB of empty queries, events and bids", |it| empty_items(it).boxed_local()),
    ("100 requests for 100 slots, with 10,000 candidates and 100 labels each", |it| {
        listings::many_candidates(it).boxed_local()
    }),
    ("20,000 queries of 2,000 users on a keyword with 5,000 capped bidders", |it| {
        listings::capped_crowd(it).boxed_local()
    }),
    ("one past each limit", |it| past_the_limits(it).boxed_local()),
];

fn broad(keyword: &str, cents: usize) -> Bid {
    Bid {
        match_type: MatchType::Broad.into(),
        bid_micros: 10_000 * cents as i64,
        ..bid(keyword, "0")
    }
}

fn with_bids(id: impl ToString, budget: &str, bids: impl IntoIterator<Item = Bid>) -> BidderUpdate {
    let bids = Some(BidList { bids: bids.into_iter().collect() });
    BidderUpdate { bids, ..bidder(&id.to_string(), budget) }
}

async fn put_crowd(router: &Calls, bidders: usize) {
    for first in (0..bidders).step_by(BATCH) {
        let numbers = first..bidders.min(first + BATCH);
        router
            .put(numbers.map(|it| with_bids(it, "100", [broad("shoes", 10 + it * 7 % 191)])))
            .await;
    }
}

/// Every query must get all its slots.
async fn fill(
    router: &Calls,
    requests: impl IntoIterator<Item = AllocateRequest>,
) -> Vec<Placement> {
    let requests: Vec<_> = requests.into_iter().collect();
    let slots: u32 = requests.iter().map(|it| it.slots.max(1)).sum();
    let mut client = router.allocation().max_decoding_message_size(usize::MAX);
    let results =
        client.allocate_batch(AllocateBatchRequest { requests }).await.expect("it is answered");
    let answers =
        results.into_inner().results.into_iter().map(|it| it.into_result().expect("an answer"));
    let placements: Vec<_> =
        answers.filter(|it| !it.partial).flat_map(|it| it.placements).collect();
    assert_eq!(placements.len(), slots as usize);
    placements
}

async fn crowd(router: Calls, has_reserves: bool) {
    put_crowd(&router, 5000).await;
    for first in [0, BATCH] {
        let request = |number: usize| AllocateRequest {
            reserve_micros: if has_reserves { number as i64 } else { 0 },
            ..query(&format!("shoes model{number}"))
        };
        fill(&router, (first..first + BATCH).map(request)).await;
    }
}

async fn ladder(router: Calls) {
    put_crowd(&router, 20_000).await;
    let (policy, pricing) = (Policy::Balance.into(), Pricing::NextBid.into());
    router.configure(UpdateSettingsRequest { policy, pricing, ..Default::default() }).await;
    fill(&router, (0..BATCH).map(|number| query(&format!("shoes model{number}")))).await;
}

async fn many_callers(router: Calls) {
    put_crowd(&router, 5000).await;
    let request = |reserve_micros| AllocateRequest { reserve_micros, ..query("shoes") };
    join_all((0..40).map(|_| fill(&router, (0..500).map(request)))).await;
}

async fn turning_stream(router: Calls) {
    put_crowd(&router, 5000).await;
    let message = |number: i64| {
        let request = |at| match number {
            ..200 => query("nothing"),
            _ => AllocateRequest { reserve_micros: number * 400 + at, ..query("shoes") },
        };
        AllocateStreamRequest { requests: (0..1000).map(request).collect() }
    };
    let stream =
        router.allocation().allocate_stream(tokio_stream::iter((0..240).map(message))).await;
    let (mut answers, mut filled) = (stream.expect("the stream opens").into_inner(), 0);
    while let Some(answer) = answers.message().await.expect("the stream goes on") {
        let results = answer.results.into_iter().map(|it| it.into_result().expect("an answer"));
        filled += results.filter(|it| !it.partial).map(|it| it.placements.len()).sum::<usize>();
    }
    assert_eq!(filled, 40_000);
}

async fn blocked(router: Calls) {
    let bidder = |id: usize| {
        let negative = (id >= 40).then(|| Bid { negative: true, ..broad("free", 0) });
        let bids = (0..2000).map(|keyword| broad(&format!("k{keyword}"), 10 + id));
        with_bids(id, "1000000", bids.chain(negative))
    };
    router.put((0..60).map(bidder)).await;
    for _ in 0..2 {
        let queries = (0..BATCH).map(|it| query(&format!("free k{} m{it}", it * 7 % 2000)));
        assert!(fill(&router, queries).await.iter().all(|it| it.price_micros <= 490_000));
    }
}

async fn four_words(router: Calls) {
    let mut random = Rng::with_seed(1);
    let mut word = || format!("w{}", random.usize(..200));
    router
        .put((0..2000).map(|id| {
            with_bids(id, "100", (0..40).map(|it| broad(&word(), 10 + (id + it * 13) % 191)))
        }))
        .await;
    fill(&router, (0..BATCH).map(|_| query(&[(); 4].map(|()| word()).join(" ")))).await;
}

async fn long_queries(router: Calls) {
    let keyword = |number: usize| format!("{number} {}", (number * 7 + 1) % 500);
    router
        .put((0..500).map(|id| with_bids(id, "1000", [broad(&keyword(id), 10 + id % 191)])))
        .await;
    let words: String = (0..525).map(|word| format!("{word} ")).collect();
    fill(&router, (0..BATCH).map(|number| query(&format!("{words}q{number}")))).await;
}

async fn explanations(router: Calls) {
    put_crowd(&router, 20_000).await;
    for pricing in [Pricing::First, Pricing::NextBid] {
        router
            .configure(UpdateSettingsRequest { pricing: pricing.into(), ..Default::default() })
            .await;
        let explain = async |_| {
            let request = ExplainRequest { query: "shoes".into(), ..Default::default() };
            let answer =
                router.allocation().explain(request).await.expect("it is explained").into_inner();
            assert_eq!((answer.omitted, answer.partial), (19_000, false));
        };
        join_all((0..64).map(explain)).await;
    }
}

async fn long_keywords(router: Calls) {
    let keyword = |number: usize| format!("{number}{}", "㌖".repeat(56));
    let bids =
        (0..33_000).map(|it| Bid { match_type: 2 + it as i32 % 2, ..bid(&keyword(it), "1") });
    router.put([with_bids("long", "100", bids)]).await;
    fill(&router, [query(&keyword(32_998)), query(&keyword(32_999))]).await;
}

async fn many_ads(router: Calls) {
    put_crowd(&router, 1000).await;
    for base in [300, 400] {
        let ads = (0..BIDS_PER_BIDDER)
            .map(|ad| Bid { ad_id: ad.to_string(), ..broad("shoes", base + ad % 50) });
        router.put([with_bids("large", "1000", ads)]).await;
        assert_eq!(
            fill(&router, [query("shoes")]).await[0].price_micros,
            10_000 * (base as i64 + 49)
        );
    }
    router
        .admin()
        .delete_bidder(DeleteBidderRequest { id: "large".into() })
        .await
        .expect("it goes");
    assert_ne!(fill(&router, [query("shoes")]).await[0].bidder_id, "large");
}

async fn negatives(router: Calls) {
    put_crowd(&router, 1000).await;
    let negative = |ad: usize| Bid { negative: true, ad_id: ad.to_string(), ..broad("free", 0) };
    router.put([with_bids("wary", "100", (0..BIDS_PER_BIDDER).map(negative))]).await;
    fill(&router, (0..BATCH).map(|number| query(&format!("free shoes {number}")))).await;
}

async fn many_bidders(router: Calls) {
    let bids = |id: usize| {
        (0..100).map(move |it| broad(&format!("k{}", (id * 31 + it * 977) % 200_000), 10))
    };
    router.put((0..BATCH).map(|id| with_bids(id, "100", bids(id)))).await;
    fill(&router, [query("k0")]).await;
}

async fn large_plan(router: Calls) {
    put_crowd(&router, 1000).await;
    for _ in 0..2 {
        let shares = |it: usize| {
            vec![PlannedShare { bidder_id: (it % 1000).to_string(), share_ppm: 500_000 }]
        };
        let planned = |it| PlannedQuery {
            query: format!("shoes of the model with the number {it}"),
            shares: shares(it),
        };
        let plan = PutPlanRequest { queries: (0..500_000).map(planned).collect() };
        router.admin().put_plan(plan).await.expect("the plan is accepted");
    }
}

async fn many_slots(router: Calls) {
    let long = |number: usize| format!("{number:0256}");
    router
        .put(
            (0..200)
                .map(|it| with_bids(long(it), "1000", [Bid { ad_id: long(it), ..broad("a", 10) }])),
        )
        .await;
    let request = |it| AllocateRequest { slots: 100, request_id: long(it), ..query("a") };
    fill(&router, (0..limits::BATCH_SLOTS / 100).map(request)).await;
}

async fn unread_stream(router: Calls) {
    router.put((0..200).map(|id| with_bids(id, "1000000", [broad("a", 1)]))).await;
    let requests = vec![AllocateRequest { slots: 100, ..query("a") }; 1000];
    let flood = tokio_stream::iter(std::iter::repeat(AllocateStreamRequest { requests }));
    let _unread = router.allocation().allocate_stream(flood).await.expect("the stream opens");
    let mut spent = 0;
    while std::mem::replace(&mut spent, router.bidder("0").await.spent_today_micros) != spent
        || spent == 0
    {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn copies(router: Calls) {
    put_crowd(&router, 10).await;
    let shown =
        fill(&router, vec![AllocateRequest { request_id: "x".into(), ..query("shoes") }; BATCH])
            .await;
    assert!(shown.iter().all(|placement| *placement == shown[0]));
}

async fn events(router: Calls) {
    router.put([bidder("a", "1000000").bids("a", "1").billed_on(Billing::Click)]).await;
    let click = |shown: Placement| Event {
        token: shown.token,
        kind: EventKind::Click.into(),
        ..Default::default()
    };
    let many = fill(&router, vec![query("a"); BATCH]).await.into_iter().map(click).collect();
    let singles = fill(&router, vec![query("a"); 4000]).await.into_iter().map(|it| vec![click(it)]);
    let results = join_all(singles.chain([many]).map(|events| router.events(events))).await;
    assert!(results.concat().iter().all(|result| result.outcome() == EventOutcome::Billed));
}

#[track_caller]
fn assert_refused<T>(result: Result<T, Status>, cause: &str) {
    let status = result.err().expect("it is refused");
    let is_refusal = matches!(status.code(), Code::InvalidArgument | Code::OutOfRange);
    assert!(is_refusal && status.message().contains(cause), "{status:?}");
}

/// The bytes of such a message are made by hand, since its items would fill the sender's memory.
async fn empty_items(router: Calls) {
    #[derive(Clone, prost::Message)]
    struct List {
        #[prost(message, repeated, tag = "1")]
        items: Vec<()>,
    }
    #[derive(Clone, prost::Message)]
    struct Bidder {
        #[prost(message, tag = "10")]
        bids: Option<List>,
    }
    #[derive(Clone, prost::Message)]
    struct Bidders {
        #[prost(message, tag = "1")]
        bidder: Option<Bidder>,
    }
    async fn send(router: &Calls, path: &'static str, message: impl prost::Message + 'static) {
        let mut client = tonic::client::Grpc::new(router.channel.clone());
        client.ready().await.expect("the router is there");
        let path = tonic::codegen::http::uri::PathAndQuery::from_static(path);
        let answer = client.unary::<_, (), _>(
            tonic::Request::new(message),
            path,
            allot_api::Codec::default(),
        );
        assert_refused(answer.await, "in one message are above the limit");
    }
    let list = List { items: vec![(); 15 << 20] };
    send(&router, "/allot.v1.AllocationService/AllocateStream", list.clone()).await;
    send(&router, "/allot.v1.AllocationService/AllocateBatch", list.clone()).await;
    send(&router, "/allot.v1.AllocationService/ReportEvents", list.clone()).await;
    send(&router, "/allot.v1.AdminService/PutPlan", list.clone()).await;
    let bidders = Bidders { bidder: Some(Bidder { bids: Some(list) }) };
    send(&router, "/allot.v1.AdminService/PutBidders", bidders).await;
}

async fn past_the_limits(router: Calls) {
    let text = |bytes: usize| "a".repeat(bytes + 1);
    for (request, cause) in [
        (query(&text(limits::QUERY_BYTES)), "the limit is 2048"),
        (query(&"㌖".repeat(228)), "the limit is 4096"),
        (query(&text(limits::MESSAGE_BYTES)), "the limit is: 33554432"),
        (AllocateRequest { slots: 101, ..query("a") }, "the limit of 100"),
        (AllocateRequest { request_id: text(256), ..query("a") }, "the limit is 256"),
    ] {
        assert_refused(router.allocation().allocate(request).await, cause);
    }
    for (slots, count, cause) in [(1, BATCH + 1, "limit of 10000"), (100, 1001, "limit of 100000")]
    {
        let requests = vec![AllocateRequest { slots, ..query("a") }; count];
        assert_refused(
            router.allocation().allocate_batch(AllocateBatchRequest { requests }).await,
            cause,
        );
    }
    for (update, cause) in [
        (with_bids("a", "1", [bid(&text(limits::KEYWORD_BYTES), "1")]), "the limit is 512"),
        (with_bids("a", "1", vec![broad(&"㌖".repeat(168), 1); 1000]), "the limit is 1024"),
        (with_bids("a", "1", vec![broad(&"㌖".repeat(56), 1); 40_000]), "the limit of 33554432"),
        (with_bids("a", "1", vec![broad("a", 1); BIDS_PER_BIDDER + 1]), "the limit of 200000"),
        (with_bids(text(256), "1", []), "longer than 256"),
    ] {
        let request = PutBiddersRequest { bidders: vec![update] };
        assert_refused(router.admin().put_bidders(request).await, cause);
    }
}
