//! Memory while new users keep coming to capped bidders, and old ones pass their window.
//!
//! It runs `allot dev` with one replica and a clock that it drives, so that a day passes with each
//! `users` users.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use allot_api::v1::{AllocateRequest, BidderUpdate, SetClockRequest, set_clock_request};
use allot_testkit::measure::memory_mb;
use allot_testkit::{BidderBuilder, Calls, bidder, query};

const DAYS: usize = 3;
const BIDDERS: usize = 100;
const BATCH: usize = 10_000;
/// How far the last day's peak may be above the second's.
const LEVEL: f64 = 1.15;

pub async fn level_off(binary: &Path, users: usize) -> bool {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut dev = Command::new(binary);
    dev.args(
        "dev --json --shards 1 --replicas 1 --listen 127.0.0.1:0 --manual-clock --data-dir"
            .split(' '),
    );
    let mut server = dev.arg(folder.path()).stdout(Stdio::piped()).spawn().expect("it starts");
    let line = BufReader::new(server.stdout.take().expect("it is piped")).lines().next();
    let started: serde_json::Value =
        serde_json::from_str(&line.and_then(Result::ok).unwrap_or_default())
            .expect("it prints JSON");
    let (router, pid) =
        (Calls::to(started["endpoint"].as_str().expect("it has an endpoint")), server.id());
    let peaks = tokio::spawn(serve(router, users.div_ceil(BATCH), pid)).await;
    server.kill().and_then(|()| server.wait()).expect("it stops");

    let Ok(peaks) = peaks else { return false };
    println!("MB of memory at the start, and each day's peak: {peaks:.0?}");
    println!(
        "bytes for each user in the window: {:.0}",
        (peaks[DAYS] - peaks[0]) * 1e6 / users as f64
    );
    peaks[DAYS] <= LEVEL * peaks[DAYS - 1]
}

async fn serve(router: Calls, batches: usize, pid: u32) -> Vec<f64> {
    let capped = |at: usize| BidderUpdate {
        frequency_cap: Some("3/24h".into()),
        ..bidder(&at.to_string(), "1000000").bids(&at.to_string(), "0.01")
    };
    router.put((0..BIDDERS).map(capped)).await;
    let mut peaks = vec![0_f64; DAYS + 1];
    peaks[0] = memory_mb(pid, "VmRSS");
    for batch in 0..DAYS * batches {
        let request = |at: usize| AllocateRequest {
            user_id: format!("{batch} {at}"),
            ..query(&(at % BIDDERS).to_string())
        };
        let answers = router.batch((0..BATCH).map(request).collect()).await;
        assert!(
            answers.iter().all(|it| it.as_ref().is_ok_and(|it| it.placements.len() == 1)),
            "a new user got no ad"
        );
        let second = |batch: usize| (batch * 86_400 / batches) as i64;
        let change =
            Some(set_clock_request::Change::AdvanceSeconds(second(batch + 1) - second(batch)));
        router.admin().set_clock(SetClockRequest { change }).await.expect("the clock moves");
        let peak = &mut peaks[1 + batch / batches];
        *peak = peak.max(memory_mb(pid, "VmRSS"));
    }
    peaks
}
