//! A router whose logs nobody reads, or that has more callers than it may have files.

use std::net::TcpStream;
use std::process::Command;

use allot_testkit::{BidderBuilder, Calls, Processes, eventually};

use crate::{ALLOT, bidder};

/// Starts the cluster, with its first router run by a shell script as `"$@"`.
async fn start_with_script(replicas: usize, script: &str) -> (Processes, Calls) {
    let mut cluster = Processes::unstarted(ALLOT, 1, replicas);
    let (router, mut shell) = (cluster.routers[0].clone(), Command::new("sh"));
    shell.args(["-c", script, "sh", ALLOT]).args(cluster.server(&router.address).get_args());
    shell.current_dir(cluster.folder.path());
    cluster.spawn_as(&router.address, shell);
    cluster.start_all().await;
    (cluster, router)
}

#[tokio::test]
async fn a_router_whose_standard_error_is_not_read_serves_and_stops_when_it_is_told_to() {
    let (mut cluster, router) = start_with_script(1, r#"mkfifo logs; exec "$@" 2<>logs"#).await;
    let id = "long ".repeat(50);
    // Each is logged, and a pipe holds 64 KiB.
    for _ in 0..400 {
        router.put([bidder(&id, "10").bids("a", "1")]).await;
    }
    assert_eq!(router.sell("a", 3).await, 3);
    cluster.signal(&router.address, "TERM");
    assert!(cluster.exit_of(&router.address).await.success());
}

#[tokio::test]
async fn a_router_with_too_many_callers_says_so_and_still_finds_a_new_leader() {
    let script = r#"ulimit -n 128; ulimit -S -n 32; exec "$@""#;
    let (mut cluster, router) = start_with_script(3, script).await;
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", cluster.pid(&router.address)));
    let is_raised =
        |line: &str| line.split_whitespace().skip(2).eq(["files", "128", "128", "files"]);
    assert!(limits.unwrap().lines().any(is_raised));
    router.put([bidder("a", "10").bids("a", "1")]).await;

    let connect = |_| TcpStream::connect(&router.address).unwrap();
    let callers: Vec<_> = (0..125).map(connect).collect();
    let says_so = async || cluster.log(&router.address).contains("raise `ulimit -n`").then_some(());
    eventually("it says so", says_so).await;
    for _ in 0..2 {
        let leader = cluster.leader(0).await;
        cluster.kill(&leader);
        router.until("another leads", |shard| shard.serving && shard.leader != leader).await;
        cluster.start_all().await;
    }
    assert_eq!(router.sell("a", 3).await, 3);

    drop(callers);
    let is_served = async || (cluster.allot(["status"]).code == Some(0)).then_some(());
    eventually("a new caller is served", is_served).await;
}
