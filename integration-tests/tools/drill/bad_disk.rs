//! Syncs that are slow, and one that fails, injected into real replicas by `strace`.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use allot_testkit::{BidderBuilder, Calls, Processes, bidder, eventually, query};

const DEADLINE: Duration = Duration::from_millis(200);
const MOST_TO_HAND_OVER: Duration = Duration::from_secs(10);
const ALL_SLOW_FOR: Duration = Duration::from_secs(10);
const SLOW: &str = "delay_enter=300000";

/// Tampers with a replica's `fdatasync` until it is dropped.
struct Injection(Child);

impl Injection {
    async fn begin(cluster: &Processes, replica: &str, what: &str) -> Self {
        let (pid, mut strace) = (cluster.pid(replica).to_string(), Command::new("strace"));
        strace.args(["-f", "-p", &pid, "-e", "trace=fdatasync", "-e"]);
        let strace = strace.arg(format!("inject=fdatasync:{what}")).stderr(Stdio::null()).spawn();
        let injection = Self(strace.expect("strace is installed"));
        let status = || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        let is_traced = async || (!status().contains("TracerPid:\t0\n")).then_some(());
        eventually("strace has attached", is_traced).await;
        injection
    }
}

impl Drop for Injection {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

async fn is_served_in_time(router: &Calls) -> bool {
    let mut request = tonic::Request::new(query("a"));
    request.set_timeout(DEADLINE);
    let answer = router.allocation().allocate(request).await;
    answer.is_ok_and(|it| it.get_ref().placements.len() == 1)
}

pub async fn run(binary: &Path) -> bool {
    let mut cluster = Processes::start(binary, 1, 3).await;
    let (router, leader) = (cluster.routers[0].clone(), cluster.leader(0).await);
    router.put([bidder("a", "1000000").bids("a", "1")]).await;

    let (slow, began) = (Injection::begin(&cluster, &leader, SLOW).await, Instant::now());
    while !(is_served_in_time(&router).await && cluster.leader(0).await != leader) {
        if began.elapsed() > MOST_TO_HAND_OVER {
            println!("a leader whose syncs take 300 ms does not hand over");
            return false;
        }
    }
    println!("a leader whose syncs take 300 ms: served again after {:.1?}", began.elapsed());
    cluster.until_it_logs(&leader, "hands over, since its disk takes").await;

    // The leader is slowed last, so that no quicker replica is left for it.
    let (mut all_slow, leader_now) = (vec![slow], cluster.leader(0).await);
    let third = cluster.replicas[0].iter().find(|it| ![&leader, &leader_now].contains(it));
    for replica in [third.expect("there are three"), &leader_now] {
        all_slow.push(Injection::begin(&cluster, replica, SLOW).await);
    }
    let (term, began) = (router.until_serving().await[0].term, Instant::now());
    while began.elapsed() < ALL_SLOW_FOR {
        is_served_in_time(&router).await;
    }
    drop(all_slow);
    let changes = router.until_whole().await[0].term - term;
    println!("all syncs take 300 ms: {changes} changes of leader in {ALL_SLOW_FOR:?}");

    let spent = router.bidder("a").await.spent_today_micros;
    let failing = Injection::begin(&cluster, &leader_now, "error=EIO").await;
    let code = cluster.exit_of(&leader_now).await.code();
    drop(failing);
    let log = cluster.log(&leader_now);
    let last_words = log.lines().last().unwrap_or_default();
    println!("a sync fails: exit code {code:?}, {last_words}");
    cluster.start_all().await;
    changes == 0
        && code == Some(1)
        && last_words.contains("a sync of the log failed")
        && router.bidder("a").await.spent_total_micros >= spent
}
