//! Inputs at and past each limit, on real processes, beside a caller that must not be starved.
//!
//! Each case has a new cluster of 2 shards of 3 replicas. It fails on an election, on a call of the
//! bystander that fails or is partial, and on passing the caps on time and memory.

use std::cell::Cell;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use allot_api::v1::AllocateRequest;
use allot_testkit::{BidderBuilder, Calls, Processes, bidder, query};
use tokio::time::{sleep, timeout};

use crate::heavy::CASES;

/// It only ends a case that hangs. The slowest takes about a quarter of it on two idle cores.
const MOST_TIME: Duration = Duration::from_secs(120);
/// For any one process.
const MOST_MB: f64 = 1000.0;
/// Long, since the sender and seven servers may share two cores. The longest wait is printed.
const BYSTANDERS_DEADLINE: Duration = Duration::from_secs(5);
/// The largest messages can hold a server up for so long that a router goes on without it. Only a
/// call that has waited this long may be repeated, within the same deadline.
const SILENCE: Duration = Duration::from_millis(900);

pub async fn run(binary: &Path, only: Option<&str>) -> bool {
    println!(
        "| Input | Seconds | Bystander's longest wait, ms | Router, MB | Replica, MB | Result |"
    );
    println!("|{}", " --- |".repeat(6));
    let mut held = true;
    for (name, _) in CASES.iter().filter(|(name, _)| only.is_none_or(|it| name.contains(it))) {
        let mut cluster = Processes::unstarted(binary, 2, 3);
        cluster.routers.truncate(1);
        cluster.start_all().await;
        let router = cluster.routers[0].clone();
        router.put([bidder("bystander", "1000000").bids("bystander", "1")]).await;
        let terms =
            async || router.until_serving().await.iter().map(|it| it.term).collect::<Vec<_>>();
        let (terms_before, began, done) = (terms().await, Instant::now(), Cell::new(false));

        // In a process of its own, which holds nobody up, and whose panic leaves no server running.
        let mut sender = Command::new(std::env::current_exe().expect("the drill has a path"));
        sender.arg(binary).args(["send", name, &router.address]);
        let heavy = tokio::task::spawn_blocking(move || sender.status().expect("it starts"));
        let heavy = async {
            let ended = heavy.await;
            done.set(true);
            ended
        };
        let (ended, (longest, failed)) = tokio::join!(heavy, stand_by(&router, &done));
        let seconds = began.elapsed().as_secs_f64();

        let peak = |address: &String| cluster.memory_mb(address, "VmHWM");
        let replica_mb = cluster.replicas.concat().iter().map(peak).fold(0.0, f64::max);
        let router_mb = peak(&router.address);
        let faults = [
            (!ended.is_ok_and(|it| it.success()), "a wrong or late answer"),
            (failed > 0, "the bystander failed"),
            (terms().await != terms_before, "an election"),
            (router_mb.max(replica_mb) > MOST_MB, "too much memory"),
        ];
        let faults: Vec<_> =
            faults.into_iter().filter_map(|(found, name)| found.then_some(name)).collect();
        let result = if faults.is_empty() { "passed".into() } else { faults.join(", ") };
        let longest = longest.as_millis();
        println!(
            "| {name} | {seconds:.1} | {longest} | {router_mb:.0} | {replica_mb:.0} | {result} |"
        );
        held &= faults.is_empty();
    }
    held
}

/// Sends one case's input to a router.
pub async fn send(name: &str, router: &str) -> bool {
    let (_, case) = CASES.iter().find(|it| it.0 == name).expect("there is such a case");
    timeout(MOST_TIME, case(Calls::to(router))).await.is_ok()
}

/// The longest wait for a whole answer, and how many calls got none.
async fn stand_by(router: &Calls, done: &Cell<bool>) -> (Duration, usize) {
    let is_answered = async || {
        let mut request = tonic::Request::<AllocateRequest>::new(query("bystander"));
        request.set_timeout(BYSTANDERS_DEADLINE);
        let answer = router.allocation().allocate(request).await.map(tonic::Response::into_inner);
        answer.is_ok_and(|it| it.placements.len() == 1 && !it.partial)
    };
    let (mut longest, mut failed) = (Duration::ZERO, 0);
    while !done.get() {
        let began = Instant::now();
        while !is_answered().await {
            if !(SILENCE..BYSTANDERS_DEADLINE).contains(&began.elapsed()) {
                failed += 1;
                break;
            }
        }
        longest = longest.max(began.elapsed());
        sleep(Duration::from_millis(5)).await;
    }
    (longest, failed)
}
