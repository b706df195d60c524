//! What a stream at full speed does to a caller that makes 200 single calls a second.

use std::process::Stdio;

use allot_api::v1::BidderUpdate;
use allot_import::Options;
use allot_testkit::measure::{Workload, counted, figure, rate};
use allot_testkit::zone_at_noon;

/// The stream reads the log several times, and its budgets must last.
const RAISE: i64 = 10;

/// The caller's p99 in microseconds, alone and beside the stream, and the stream's rate meanwhile.
pub async fn measure(workload: &Workload) -> [f64; 3] {
    let mut cluster = workload.plan(2);
    cluster.start_all().await;
    let read =
        allot_import::read_bidders(std::slice::from_ref(&workload.bidders), &Options::default());
    let raised =
        read.expect("the bidders can be read").bidders.into_iter().map(|it| BidderUpdate {
            daily_budget_micros: Some(RAISE * it.daily_budget_micros()),
            time_zone: Some(zone_at_noon()),
            ..it
        });
    cluster.routers[0].put(raised).await;

    // Long enough for two checkpoints.
    let p99 = || {
        figure(&workload.serve(&cluster, "bench --rate 200 --seconds 11")["latency_micros"]["p99"])
    };
    let alone = p99();
    let mut stream = workload.command(&cluster, "bench --stream --seconds 12");
    let stream = stream.stdout(Stdio::piped()).spawn().expect("it starts");
    let beside = p99();
    let output = stream.wait_with_output().expect("it ends").stdout;
    [alone, beside, rate(&counted(serde_json::from_slice(&output).expect("it prints JSON")))]
}
