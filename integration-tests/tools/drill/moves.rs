//! What wallets cost in moves: creating a bidder in one, joining one with a long history, and
//! resharding one that has many bidders.

use std::cell::Cell;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use allot_api::v1::{BidderUpdate, SetClockRequest, set_clock_request};
use allot_net::ClusterFile;
use allot_protocol::Partition;
use allot_testkit::{BidderBuilder, Calls, Processes, bidder, query};

const DAY_SECONDS: i64 = 24 * 3600;
const CREATIONS: usize = 300;
const MOST_CREATION_RATIO: f64 = 3.0;
const CALL_BIDDERS: usize = 2000;

pub async fn run(binary: &Path, only: Option<&str>) -> bool {
    let is_wanted = |case| only.is_none_or(|only| only == case);
    let mut held = true;
    if is_wanted("create") {
        held &= create(binary).await;
    }
    if is_wanted("join") {
        held &= join(binary).await;
    }
    if is_wanted("reshard") {
        held &= reshard(binary).await;
    }
    held
}

/// One call after another, in turn with and without a wallet, which is on the other shard.
async fn create(binary: &Path) -> bool {
    let cluster = Processes::start(binary, 2, 3).await;
    let (router, wallet) = (&cluster.routers[0], cluster.id_on(1, "wallet"));
    router.add_wallet(&wallet, "1").await;
    let mut times = [Duration::ZERO; 2];
    for number in 0..CREATIONS {
        let new =
            |stem| bidder(&cluster.id_on(0, &format!("{stem} {number} ")), "1").bids("a", "1");
        for (time, update) in times.iter_mut().zip([new("free"), new("prepaid").in_wallet(&wallet)])
        {
            let began = Instant::now();
            router.put([update]).await;
            *time += began.elapsed();
        }
    }
    let ([without, with], ratio) =
        (times.map(|time| time / CREATIONS as u32), times[1].div_duration_f64(times[0]));
    println!("creating a bidder: {with:.1?} in a wallet, {without:.1?} without; ratio {ratio:.1}");
    ratio <= MOST_CREATION_RATIO
}

async fn join(binary: &Path) -> bool {
    let ids: Vec<_> = (0..)
        .map(|number| format!("campaign {number}"))
        .filter(|id| Partition::of_bidder(id).0.is_multiple_of(2))
        .take(2000)
        .collect();
    let cluster = with_history(binary, &ids, None, 400).await;
    let (router, wallet) = (&cluster.routers[0], cluster.id_on(1, "wallet"));
    router.add_wallet(&wallet, "1").await;
    let joining = ids
        .iter()
        .map(|id| BidderUpdate { id: id.clone(), ..Default::default() }.in_wallet(&wallet));
    beside_a_caller("2,000 bidders with 400 days join a wallet", &cluster, router.put(joining))
        .await
}

async fn reshard(binary: &Path) -> bool {
    // A shard hands its lowest partitions over.
    let mut wallets = (0..).map(|number| format!("wallet {number}"));
    let wallet = wallets.find(|id| Partition::of_wallet(id).0 < 100).expect("they go on for ever");
    let ids: Vec<_> = (0..20_000).map(|number| format!("campaign {number}")).collect();
    let mut cluster = with_history(binary, &ids, Some(&wallet), 7).await;
    cluster.list_another_shard();
    let file = ClusterFile::new(cluster.replicas.clone());
    let resharding = async { cluster.routers[0].reshard(&file).await.expect("the reshard ends") };
    beside_a_caller("a wallet of 20,000 bidders with 7 days is resharded", &cluster, resharding)
        .await
}

/// Two shards whose bidders have had a placement on each of the last days. Those pass on a manual clock, in
/// a cluster that is then backed up.
async fn with_history(binary: &Path, ids: &[String], wallet: Option<&str>, days: i64) -> Processes {
    let cluster = Processes::start(binary, 2, 3).await;
    let start = jiff::Timestamp::now() - jiff::SignedDuration::from_secs((days + 1) * DAY_SECONDS);
    let mut dev = Command::new(binary);
    dev.args(["dev", "--json", "--listen", "127.0.0.1:0", "--shards", "1", "--replicas", "1"]);
    dev.arg("--manual-clock")
        .arg(format!("{start:.0}"))
        .arg("--data-dir")
        .arg(cluster.path("past"));
    let mut dev = dev.stdout(Stdio::piped()).spawn().expect("the server starts");
    let started = BufReader::new(dev.stdout.take().expect("it is piped")).lines().next();
    let started: serde_json::Value =
        serde_json::from_str(&started.and_then(Result::ok).unwrap_or_default())
            .expect("it has started");
    let past = Calls::to(started["endpoint"].as_str().expect("it has an endpoint"));

    if let Some(wallet) = wallet {
        past.add_wallet(wallet, "1000000").await;
    }
    for some in ids.chunks(CALL_BIDDERS) {
        past.put(
            some.iter().map(|id| bidder(id, "10").bids(id, "0.01").in_wallet(wallet.unwrap_or(""))),
        )
        .await;
    }
    for _ in 0..days {
        for some in ids.chunks(CALL_BIDDERS) {
            past.batch(some.iter().map(|id| query(id)).collect()).await;
        }
        let change = Some(set_clock_request::Change::AdvanceSeconds(DAY_SECONDS));
        past.admin().set_clock(SetClockRequest { change }).await.expect("the day ends");
    }
    cluster.allot(["backup", "past.allot", "--endpoint", &past.address]).ok();
    dev.kill().and_then(|()| dev.wait()).expect("the server ends");
    cluster.allot(["restore", "past.allot"]).ok();
    // The checkpoints of the restore must not count for the move.
    let applied = cluster.routers[0].until_serving().await;
    cluster.routers[0]
        .until("the restore is saved", |shard| {
            let restored = applied[shard.shard as usize].replicas[0].applied_index;
            shard.replicas.iter().all(|replica| replica.checkpoint_index >= restored)
        })
        .await;
    cluster
}

/// Says whether there was no election, and the caller, whose bidder does not move, always got its ad.
async fn beside_a_caller(what: &str, cluster: &Processes, work: impl Future<Output = ()>) -> bool {
    let mut ids = (0..).map(|number| format!("bystander {number}"));
    let id = ids.find(|id| Partition::of_bidder(id).0 > 900).expect("they go on for ever");
    let (router, done) = (&cluster.routers[1], Cell::new(false));
    router.put([bidder(&id, "1000000").bids("bystander", "0.01")]).await;
    let replicas = cluster.replicas.concat();
    let changes = || {
        replicas
            .iter()
            .map(|address| {
                cluster.log(address).matches("the shard has a leader").count().saturating_sub(1)
            })
            .max()
    };
    let peak =
        || replicas.iter().map(|address| cluster.memory_mb(address, "VmHWM")).fold(0.0, f64::max);
    let (elections, memory, began) = (changes(), peak(), Instant::now());
    let calls = async {
        let (mut longest, mut missed) = (Duration::ZERO, 0);
        while !done.get() {
            let (began, answer) = (Instant::now(), router.try_allocate(query("bystander")).await);
            longest = longest.max(began.elapsed());
            missed += usize::from(
                !answer.is_ok_and(|answer| !answer.partial && answer.placements.len() == 1),
            );
        }
        (longest, missed)
    };
    let work = async {
        work.await;
        done.set(true);
    };
    let ((longest, missed), ()) = tokio::join!(calls, work);
    let elections = changes().unwrap_or(0) - elections.unwrap_or(0);
    println!(
        "{what}: {:.1?}; a bystander's longest call {longest:.0?}, {missed} without their ad; {elections} elections; the largest replica from {memory:.0} to {:.0} MB",
        began.elapsed(),
        peak()
    );
    elections == 0 && missed == 0
}
