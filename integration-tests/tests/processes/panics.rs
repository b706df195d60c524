//! Promise 8. A build for tests panics on words such as `panicinmatching`, in the step that they name.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Processes, eventually, query};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::Code;

use crate::{ALLOT, bidder};

const BAD_QUERIES: [&str; 3] = ["panicinparsing", "panicinmatching", "panicinscoring"];

async fn market(cluster: &Processes) {
    let keywords = ["good", "panicinindexing", "panicinscoring"];
    let bids = |id: String| {
        keywords.iter().fold(bidder(&id, "1000000"), |all, keyword| all.bids(keyword, "1"))
    };
    cluster.routers[0].put([0, 1].map(|shard| bids(cluster.id_on(shard, "a")))).await;
}

fn ads(answer: Result<AllocateResponse, Failure>) -> Result<usize, FailureReason> {
    answer.map(|answer| answer.placements.len()).map_err(|failure| failure.reason())
}

#[tokio::test]
async fn a_query_a_keyword_or_a_read_that_panics_fails_alone_and_stops_no_server() {
    let mut cluster = Processes::start(ALLOT, 2, 3).await;
    let router = cluster.routers[0].clone();
    market(&cluster).await;

    // The longer batch is scored in two steps, and shards are spared the queries that they have no bid for.
    for (others, with_ids) in [(0, false), (0, true), (400, false)] {
        let texts = BAD_QUERIES
            .into_iter()
            .flat_map(|bad| ["good", bad])
            .chain(["panicinindexing", "good"]);
        let texts =
            (0..others).map(|number| format!("other {number}")).chain(texts.map(String::from));
        let request = |(at, text): (usize, String)| AllocateRequest {
            request_id: if with_ids { at.to_string() } else { String::new() },
            ..query(&text)
        };
        let answers = router.batch(texts.enumerate().map(request).collect()).await;
        let found: Vec<_> = answers.into_iter().map(ads).collect();
        assert_eq!(found[..others], vec![Ok(0); others]);
        let failed = Err(FailureReason::Internal);
        // With no bid for it, no shard need look at the query whose matching panics.
        let unmatched = if found[others + 3] == Ok(0) && others > 0 { Ok(0) } else { failed };
        assert_eq!(found[others..], [Ok(1), failed, Ok(1), unmatched, Ok(1), failed, Ok(0), Ok(1)]);
    }
    let explain = ExplainRequest { query: "panicinmatching".into(), ..Default::default() };
    assert_eq!(router.allocation().explain(explain).await.unwrap_err().code(), Code::Internal);
    let get = GetBidderRequest { id: "panicinanswering".into() };
    assert_eq!(router.admin().get_bidder(get).await.unwrap_err().code(), Code::Internal);
    let diagnose = DiagnoseBidderRequest { id: cluster.id_on(0, "none") };
    assert_eq!(router.admin().diagnose_bidder(diagnose).await.unwrap_err().code(), Code::NotFound);

    router.until_whole().await;
    let reads = |address: &&String| cluster.log(address).contains("work=\"reading\"");
    assert_eq!(cluster.replicas[0].iter().filter(reads).count(), 1, "no other replica was tried");
    cluster.until_it_logs(&cluster.replicas[0][0], "keyword=\"panicinindexing\"").await;
    cluster.kill_all();
    cluster.start_all().await;
    assert_eq!(router.sell("good", 1).await, 1);
}

#[tokio::test]
async fn each_item_that_panics_is_counted_once() {
    let mut cluster = Processes::unstarted(ALLOT, 2, 1);
    let metrics = cluster.free_address();
    let (replica, mut server) =
        (cluster.replicas[0][0].clone(), cluster.server(&cluster.replicas[0][0]));
    server.args(["--metrics-listen", &metrics]);
    cluster.spawn_as(&replica, server);
    cluster.start_all().await;
    market(&cluster).await;
    cluster.routers[0].batch(["good", "panicinmatching", "panicinscoring"].map(query).into()).await;
    let counts = async || {
        let (mut stream, mut page) = (TcpStream::connect(&metrics).await.ok()?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.ok()?;
        stream.read_to_string(&mut page).await.ok()?;
        let count = |work| {
            page.lines().find_map(|line| {
                line.strip_prefix(&format!("allot_panics_total{{work=\"{work}\"}} "))?.parse().ok()
            })
        };
        Some(["indexing", "scoring", "reading"].map(count))
    };
    assert_eq!(eventually("it is scraped", counts).await, [Some(1), Some(2), Some(0)]);
}
