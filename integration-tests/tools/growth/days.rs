//! Full load with clicks and request ids, while the replicas' clocks jump through several days.
//!
//! libfaketime moves the clocks, so these are the usual processes with the default windows. A jump
//! drops no request id, so a full window of them is remembered throughout.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use allot_api::v1::{BidderUpdate, Billing};
use allot_import::Options;
use allot_testkit::Processes;
use allot_testkit::measure::{Workload, counted, figure, rate};

const DAYS: f64 = 6.0;
/// The clocks jump this many times, and a figure is read after each.
const STEPS: u32 = 240;
const QUARTER: usize = STEPS as usize / 4;
/// How far the last quarter's peak may be above the second's.
const LEVEL: f64 = 1.15;
/// The rate that budgets are raised for. A slower run only fills more of its queries.
const RATE: f64 = 250_000.0;

pub async fn level_off(market: &Workload, time: Duration) -> bool {
    let mut cluster = market.plan(2);
    start_on_false_clocks(&mut cluster).await;
    let router = cluster.routers[0].clone();
    for some in bidders(market, RATE * time.as_secs_f64() / DAYS).chunks(500) {
        router.put(some.to_vec()).await;
    }
    let terms = async || router.until_whole().await.iter().map(|it| it.term).collect::<Vec<_>>();
    let terms_before = terms().await;

    let line = format!("bench --stream --request-ids --clicks --seconds {}", time.as_secs());
    let bench = market.command(&cluster, &line).stdout(Stdio::piped()).spawn().expect("it starts");
    let (began, mut readings) = (Instant::now(), Vec::new());
    for step in 1..=STEPS {
        tokio::time::sleep_until((began + time * step / STEPS).into()).await;
        set_clocks(&cluster, DAYS * f64::from(step) / f64::from(STEPS));
        readings.push(footprint(&cluster));
    }
    let output = bench.wait_with_output().expect("it ends").stdout;
    let result = counted(serde_json::from_slice(&output).expect("it prints JSON"));
    println!("{result}");

    let peak = |readings: &[[f64; 3]]| {
        [0, 1, 2].map(|at| readings.iter().map(|reading| reading[at]).fold(0.0, f64::max))
    };
    let peaks: Vec<_> = readings.chunks(QUARTER).map(peak).collect();
    println!("each quarter's peak MB of memory, of disk, and of request ids on disk: {peaks:.0?}");
    let remembered = rate(&result) * 30.0 / cluster.replicas.len() as f64;
    println!("a shard remembers about {remembered:.0} request ids");

    let (terms_after, rows) = (terms().await, router.report().await.expect("the report"));
    let showings = rows.iter().map(|row| row.showings as f64).sum::<f64>();
    let checks = [
        ("memory levels off", peaks[3][0] <= LEVEL * peaks[1][0]),
        ("disk levels off", peaks[3][1] <= LEVEL * peaks[1][1]),
        ("no election", terms_before == terms_after),
        ("no failed query", result["failed"].as_object().is_some_and(|it| it.is_empty())),
        ("the ledgers have the showings answered", showings == figure(&result["filled"])),
        ("days passed", rows.iter().filter(|it| it.bidder_id == rows[0].bidder_id).count() >= 5),
        ("nobody over budget", rows.iter().all(|row| row.billed_micros <= row.budget_micros)),
    ];
    for (name, holds) in checks {
        println!("{name}: {}", if holds { "passed" } else { "FAILED" });
    }
    checks.iter().all(|(_, holds)| *holds)
}

/// Every other bidder pays per click, at a click rate of 5%.
fn bidders(market: &Workload, queries_a_day: f64) -> Vec<BidderUpdate> {
    let read =
        allot_import::read_bidders(std::slice::from_ref(&market.bidders), &Options::default());
    let mut bidders = read.expect("the bidders can be read").bidders;
    let logged = std::fs::read_to_string(&market.queries).expect("the queries").lines().count();
    let raise = (queries_a_day / logged as f64).ceil() as i64;
    for (number, bidder) in bidders.iter_mut().enumerate() {
        bidder.daily_budget_micros = Some(bidder.daily_budget_micros() * raise);
        if number % 2 == 1 {
            bidder.set_billing(Billing::Click);
            for bid in bidder.bids.iter_mut().flat_map(|list| &mut list.bids) {
                (bid.bid_micros, bid.click_rate_ppm) = (bid.bid_micros * 20, 50_000);
            }
        }
    }
    bidders
}

async fn start_on_false_clocks(cluster: &mut Processes) {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(Path::new(&library).exists(), "{library} is missing: install libfaketime");
    set_clocks(cluster, 0.0);
    for replica in cluster.replicas.concat() {
        let mut server = cluster.server(&replica);
        server.env("LD_PRELOAD", &library).env("FAKETIME_TIMESTAMP_FILE", cluster.path("clock"));
        server.envs([("FAKETIME_CACHE_DURATION", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
        cluster.spawn_as(&replica, server);
    }
    cluster.start_all().await;
}

fn set_clocks(cluster: &Processes, days_ahead: f64) {
    cluster.write("clock.new", format!("+{:.0}\n", days_ahead * 86_400.0));
    std::fs::rename(cluster.path("clock.new"), cluster.path("clock")).expect("the clock moves");
}

/// The most that any replica has.
fn footprint(cluster: &Processes) -> [f64; 3] {
    let replicas = cluster.replicas.concat();
    let most = |read: &dyn Fn(&String) -> f64| replicas.iter().map(read).fold(0.0, f64::max);
    [
        most(&|replica| cluster.memory_mb(replica, "VmRSS")),
        most(&|replica| cluster.disk_mb(replica, "")),
        most(&|replica| cluster.disk_mb(replica, "values")),
    ]
}
