//! Latency when every replica is 40 ms away, there and back, from the routers and from its peers.

use std::process::Stdio;
use std::time::Duration;

use allot_testkit::Calls;
use allot_testkit::measure::{Workload, counted, figure};

pub const ROUND_TRIP: Duration = Duration::from_millis(40);
const ROUTERS: usize = 4;

/// For each of `bench`'s flags: the median latency in microseconds at the slowest of the routers,
/// which each get 50 calls a second.
pub async fn medians<const N: usize>(workload: &Workload, flags: [&str; N]) -> [f64; N] {
    let mut cluster = workload.plan(2);
    cluster.routers = (0..ROUTERS).map(|_| Calls::to(&cluster.free_address())).collect();
    let _proxies = cluster.spawn_far_replicas(ROUND_TRIP);
    cluster.start_all().await;
    workload.import(&cluster);

    flags.map(|flags| {
        let benches = cluster.routers.iter().map(|router| {
            let line = format!("bench --rate 50 --seconds 8 --endpoint {} {flags}", router.address);
            workload.command(&cluster, &line).stdout(Stdio::piped()).spawn().expect("it starts")
        });
        let medians = benches.collect::<Vec<_>>().into_iter().map(|bench| {
            let output = bench.wait_with_output().expect("it ends").stdout;
            let result = counted(serde_json::from_slice(&output).expect("it prints JSON"));
            assert_eq!(result["failed"], serde_json::json!({}));
            figure(&result["latency_micros"]["p50"])
        });
        medians.fold(0.0, f64::max)
    })
}
