//! Traces and metrics, as a collector and Prometheus get them.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use allot_api::v1::AllocateRequest;
use allot_testkit::{BidderBuilder, Processes, eventually, query};
use axum::body::Bytes;
use axum::routing::post;
use futures::future::join_all;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::{ALLOT, bidder};

#[derive(Clone, Default)]
struct Collector {
    spans: Arc<Mutex<Vec<Span>>>,
    metrics: Arc<Mutex<BTreeSet<String>>>,
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        self.take_spans(request.into_inner());
        Ok(ExportTraceServiceResponse::default().into())
    }
}

impl Collector {
    fn take_spans(&self, request: ExportTraceServiceRequest) {
        let scopes = request.resource_spans.into_iter().flat_map(|it| it.scope_spans);
        self.spans.lock().unwrap().extend(scopes.flat_map(|it| it.spans));
    }

    async fn listen(&self, protocol: &str) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, spans, metrics) =
            (listener.local_addr().unwrap(), self.clone(), self.metrics.clone());
        if protocol == "grpc" {
            let server = allot_net::server().add_service(TraceServiceServer::new(spans));
            tokio::spawn(server.serve_with_incoming(allot_net::incoming(listener, None)));
        } else {
            let traces = async move |body: Bytes| spans.take_spans(Message::decode(body).unwrap());
            let metrics = async move |body: Bytes| {
                let resources = ExportMetricsServiceRequest::decode(body).unwrap().resource_metrics;
                let all =
                    resources.into_iter().flat_map(|it| it.scope_metrics).flat_map(|it| it.metrics);
                metrics.lock().unwrap().extend(all.map(|metric| metric.name));
            };
            let app = axum::Router::new()
                .route("/v1/traces", post(traces))
                .route("/v1/metrics", post(metrics));
            tokio::spawn(axum::serve(listener, app).into_future());
        }
        format!("http://{address}")
    }

    /// The names on each way down from a span.
    fn paths(&self, trace: u128, parent: &[u8]) -> BTreeSet<String> {
        let is_child =
            |it: &&Span| it.trace_id == trace.to_be_bytes() && it.parent_span_id == parent;
        let children: Vec<_> =
            self.spans.lock().unwrap().iter().filter(is_child).cloned().collect();
        let below = children.iter().flat_map(|child| {
            let paths = self
                .paths(trace, &child.span_id)
                .into_iter()
                .map(|path| format!("{} > {path}", child.name));
            paths.chain([child.name.clone()])
        });
        below.collect()
    }
}

async fn exporting_to(endpoint: String, protocol: &str) -> Processes {
    let mut cluster = Processes::unstarted(ALLOT, 2, 1);
    cluster.environment = vec![
        ("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.into()),
        ("OTEL_BSP_SCHEDULE_DELAY", "50".into()),
        ("OTEL_METRIC_EXPORT_INTERVAL", "100".into()),
    ];
    cluster.start_all().await;
    cluster.routers[0].put([bidder("a", "1000000").bids("a", "1")]).await;
    cluster
}

#[tokio::test]
async fn each_callers_trace_leads_through_scoring_and_the_commit_even_when_calls_share_a_round() {
    for protocol in ["http/protobuf", "grpc"] {
        let collector = Collector::default();
        let cluster = exporting_to(collector.listen(protocol).await, protocol).await;
        let call = async |trace: u128| {
            let mut request = tonic::Request::new(AllocateRequest {
                request_id: trace.to_string(),
                ..query("a")
            });
            let sampled = u8::from(trace > 1);
            let traceparent = format!("00-{trace:032x}-00000000000000ff-{sampled:02x}");
            request.metadata_mut().insert("traceparent", traceparent.parse().unwrap());
            cluster.routers[0].allocation().allocate(request).await.unwrap();
        };
        join_all((1..=30).map(call)).await;

        let caller = 0xff_u64.to_be_bytes();
        let ways = [
            "Allocate > score > shard score",
            "Allocate > record > raft commit",
            "Allocate > charge > raft commit",
        ];
        let is_whole =
            |trace| ways.iter().all(|way| collector.paths(trace, &caller).contains(*way));
        eventually("every trace is whole", async || (2..=30).all(is_whole).then_some(())).await;
        assert_eq!(collector.paths(1, &caller), BTreeSet::new());
        let spans = collector.spans.lock().unwrap().clone();
        let shares = |span: &Span| {
            span.attributes.iter().any(|it| {
                it.key == "allot.round.calls" && !format!("{:?}", it.value).contains("IntValue(1)")
            })
        };
        assert!(spans.iter().any(shares), "no round was shared");
        if protocol != "grpc" {
            let has = |name| collector.metrics.lock().unwrap().contains(name);
            eventually("metrics arrive", async || {
                (has("allot.queries") && has("allot.log.sync")).then_some(())
            })
            .await;
        }
    }
}

#[tokio::test]
async fn the_reason_for_a_refused_charge_reaches_the_trace() {
    let collector = Collector::default();
    let cluster = exporting_to(collector.listen("http/protobuf").await, "http/protobuf").await;
    let has_reason = |span: &Span| {
        let reason = span.attributes.iter().find(|it| it.key == "allot.refusal.reason");
        span.name == "charge" && format!("{reason:?}").contains("bidder-changed")
    };
    let edit = async {
        loop {
            cluster.routers[1].put([bidder("a", "1000000")]).await;
        }
    };
    let refused = eventually("an edit comes between an auction and its charge", async || {
        cluster.routers[0].try_allocate(query("a")).await.ok();
        collector.spans.lock().unwrap().iter().any(has_reason).then_some(())
    });
    tokio::select! {
        () = edit => {}
        () = refused => {}
    }
}

#[tokio::test]
async fn a_collector_that_never_answers_holds_up_no_call_and_no_stop() {
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut cluster =
        exporting_to(format!("http://{}", mute.local_addr().unwrap()), "http/protobuf").await;
    // More spans than the export queue holds.
    for _ in 0..20 {
        let shown = join_all((0..100).map(|_| cluster.routers[0].show("a"))).await;
        assert!(shown.iter().all(Option::is_some));
    }
    let router = cluster.routers[0].address.clone();
    cluster.signal(&router, "TERM");
    assert!(cluster.exit_of(&router).await.success());
}

#[tokio::test]
async fn prometheus_gets_the_counts_and_no_bidder_or_query() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 1);
    let (address, router) = (cluster.free_address(), cluster.routers[0].clone());
    let mut dev = cluster.command();
    dev.args([
        "dev",
        "--data-dir",
        "data",
        "--shards",
        "1",
        "--listen",
        &router.address,
        "--metrics-listen",
        &address,
    ]);
    cluster.spawn_as(&router.address, dev);
    router.until_whole().await;
    router.put([bidder("secret bidder", "3").bids("secret query", "1")]).await;
    for (wallet, balance) in [("secret low wallet", "1"), ("secret full wallet", "1000")] {
        router.add_wallet(wallet, balance).await;
        router.put([bidder(wallet, "5").bids(wallet, "1").in_wallet(wallet)]).await;
    }
    assert_eq!(router.sell("secret low wallet", 1).await, 1);
    assert_eq!(router.sell("secret query", 5).await, 3);
    router.try_allocate(query("")).await.unwrap_err();

    let scrape = async || {
        let (mut stream, mut page) = (TcpStream::connect(&address).await.unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
        stream.read_to_string(&mut page).await.unwrap();
        let has_low_wallet = |it: &str| it.starts_with("allot_wallets_low{") && it.ends_with(" 1");
        let is_read = page.contains("allot_shard_up{shard=\"0\"} 1");
        (is_read && page.lines().any(has_low_wallet)).then_some(page)
    };
    let mut leaked = Vec::new();
    for _ in 0..100 {
        leaked.push(TcpStream::connect(&address).await.unwrap());
    }
    let is_closed = async || matches!(leaked[80].try_read(&mut [0]), Ok(0)).then_some(());
    eventually("connections that a scraper leaks are closed", is_closed).await;
    let page = eventually("the gauges are read", scrape).await;
    for line in [
        "allot_queries_total 7",
        "allot_queries_filled_total 4",
        "allot_queries_partial_total 0",
        "allot_events_total{outcome=\"invalid\"} 0",
        "allot_queries_failed_total{reason=\"invalid-request\"} 1",
        "allot_charges_refused_total{reason=\"over-budget\"} 0",
        "allot_revenue_micros_total 4000000",
        "allot_call_duration_seconds_count 3",
    ] {
        assert!(page.lines().any(|it| it == line), "{line} is not in {page}");
    }
    assert!(!page.contains("secret"));
    let rules = include_str!("../../../deploy/alerts.yaml");
    let words = rules.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    // `allot dev` has no certificate.
    for metric in words.filter(|it| it.starts_with("allot_") && !it.contains("certificate")) {
        assert!(page.lines().any(|line| line.starts_with(metric)), "an alert uses {metric}");
    }
}

#[tokio::test]
async fn a_change_is_logged_as_json_with_who_made_it_and_no_secret() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 1);
    cluster.secure();
    cluster.environment = vec![("ALLOT_LOG_FORMAT", "json".into()), ("RUST_LOG", "debug".into())];
    cluster.start_all().await;
    cluster.allot(["certs", "secrets", "--admin", "night-shift"]).ok();
    cluster
        .allot([
            "bidder",
            "add",
            "a\"b",
            "--daily-budget",
            "7",
            "--credentials",
            "secrets/night-shift.pem",
        ])
        .ok();

    let log = cluster.log(&cluster.routers[0].address);
    let whole_lines = log.rsplit_once('\n').unwrap().0.lines();
    let events: Vec<serde_json::Value> =
        whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    let change = events.iter().find(|it| it["action"] == "put bidders").unwrap();
    assert!(change["by"].as_str().unwrap().starts_with("night-shift@127.0.0.1:"), "{change}");
    assert!(
        change["what"].as_str().unwrap().contains("7000000") && change["result"] == "done",
        "{change}"
    );
    for (file, address) in
        [("router", &cluster.routers[0].address), ("shard", &cluster.replicas[0][0])]
    {
        let key = std::fs::read_to_string(cluster.path(&format!("secrets/{file}.pem"))).unwrap();
        assert!(!cluster.log(address).contains(key.lines().nth(2).unwrap()));
    }
}
