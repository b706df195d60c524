//! Shows with `strace` that a majority syncs its log between each call and its answer.
//!
//! Each sync is also held up before it starts. An answer that did not wait for it would then be
//! sure to come first.

use std::path::Path;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use allot_testkit::{BidderBuilder, Processes, bidder};

const CALLS: usize = 200;
const DELAY_MICROS: u32 = 10_000;

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("it is after 1970").as_secs_f64()
}

pub async fn run(binary: &Path) -> bool {
    let mut cluster = Processes::unstarted(binary, 1, 3);
    let replicas = cluster.replicas[0].clone();
    for (at, replica) in replicas.iter().enumerate() {
        let mut traced = Command::new("strace");
        // With -D the replica stays our child, so it is killed with the rest.
        traced.args([
            "-D",
            "-ff",
            "-ttt",
            "-T",
            "-y",
            "-e",
            "trace=fdatasync",
            "-o",
            &format!("trace-{at}"),
        ]);
        traced.args(["-e", &format!("inject=fdatasync:delay_enter={DELAY_MICROS}")]);
        traced
            .arg(binary)
            .args(cluster.server(replica).get_args())
            .current_dir(cluster.folder.path());
        cluster.spawn_as(replica, traced);
    }
    cluster.start_all().await;
    let router = cluster.routers[0].clone();
    router.put([bidder("a", "1000").bids("a", "1")]).await;
    let mut calls = Vec::new();
    for _ in 0..CALLS {
        let start = now();
        router.show("a").await.expect("there is budget");
        calls.push((start, now()));
    }
    // A last write gives the tracers time to note the one before.
    router.put([bidder("a", "1000")]).await;

    let syncs: Vec<_> =
        (0..replicas.len()).map(|at| log_syncs(cluster.folder.path(), at)).collect();
    let synced = |(start, end): &&(f64, f64)| {
        let within = |sync: &(f64, f64)| *start <= sync.0 && sync.1 <= *end;
        syncs.iter().filter(|syncs| syncs.iter().any(within)).count() > replicas.len() / 2
    };
    let covered = calls.iter().filter(synced).count();
    println!("{covered} of {CALLS} answers came after a whole fdatasync of the log on a majority");
    covered == CALLS
}

/// When each successful sync of one replica's log began and ended.
fn log_syncs(folder: &Path, replica: usize) -> Vec<(f64, f64)> {
    let files = std::fs::read_dir(folder).expect("the folder is there").flatten();
    let traces = files.filter(|file| {
        file.file_name().to_string_lossy().starts_with(&format!("trace-{replica}."))
    });
    let text: String = traces.flat_map(|file| std::fs::read_to_string(file.path())).collect();
    let span = |line: &str| {
        let start: f64 = line.split_once(' ')?.0.parse().ok()?;
        let length: f64 = line.rsplit_once('<')?.1.strip_suffix('>')?.parse().ok()?;
        Some((start, start + length))
    };
    text.lines().filter(|line| line.contains(".raftlog>) = 0")).filter_map(span).collect()
}
