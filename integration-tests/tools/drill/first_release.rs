//! The upgrade from version 1, with a build of commit 920fb65.

use std::path::Path;

use allot_api::v1::{AllocateRequest, Billing, EventOutcome};
use allot_testkit::{BidderBuilder, Processes, bidder, eventually, query, zone_at_noon};

/// Panics at the first thing that is wrong.
pub async fn run(new: &Path, old: &Path) -> bool {
    let mut cluster = Processes::unstarted(old, 2, 3);
    cluster.secure();
    cluster.start_all().await;
    let router = cluster.routers[0].clone();
    let line = |cluster: &Processes, text: &str| {
        cluster.allot(text.split(' ').chain(["--credentials", "secrets/admin.pem"]))
    };
    let flat = (0..40).map(|it| bidder(&it.to_string(), "100").bids("a", &format!("1.{it:02}")));
    let click = bidder("click", "100").bids("c", "2").billed_on(Billing::Click);
    router.put(flat.chain([click]).map(|it| it.in_zone(&zone_at_noon()))).await;
    line(&cluster, "config set request-id-window 10m").ok();
    router.sell("a", 500).await;
    line(&cluster, "backup old.allot").ok();
    // These are only in the log.
    let (clicked, held) = (router.show("c").await, router.show("c").await);
    let [clicked, held] = [clicked, held].map(|it| it.expect("there is budget"));
    router.click(&clicked).await;
    let with_id = AllocateRequest { request_id: "kept".into(), slots: 3, ..query("a") };
    let answer = router.allocate(with_id.clone()).await;
    let before = line(&cluster, "bidder list --json").json();
    cluster.kill_all();

    // One replica of each shard, and one router, stay old for a while.
    let laggards = [&cluster.replicas[0][0], &cluster.replicas[1][0], &cluster.routers[1].address];
    let laggards = laggards.map(String::clone);
    for address in cluster.addresses() {
        cluster.binary = if laggards.contains(&address) { old } else { new }.into();
        cluster.spawn(&address);
    }
    cluster.binary = new.into();
    cluster.until_status(0, "920fb65").await;
    // A follower calls nobody but its leader.
    let refuses = |it: &String| cluster.log(it).contains("cannot reach a replica: it runs Allot");
    let is_logged = async || cluster.replicas[0].iter().any(refuses).then_some(());
    eventually("a replica names the old one", is_logged).await;
    cluster.until_it_logs(&cluster.replicas[0][1], "a router is refused: it runs Allot").await;
    laggards.iter().for_each(|address| cluster.kill(address));
    cluster.start_all().await;

    cluster.binary = old.into();
    assert_eq!(line(&cluster, "bidder list --json").json(), before);
    for command in ["status", "report", "export", "explain a", "config", "backup new.allot"] {
        line(&cluster, command).ok();
    }
    cluster.binary = new.into();
    line(&cluster, "upgrade finalize").ok();
    cluster.list_another_shard();
    line(&cluster, "reshard --cluster cluster.toml").ok();
    assert_eq!(line(&cluster, "status --json").json()["shards"][2]["partitions"], 341);
    cluster.binary = old.into();
    assert_eq!(line(&cluster, "bidder list --json").json(), before);
    assert_eq!(router.allocate(with_id).await, answer);
    assert_eq!(router.click(&clicked).await.0, EventOutcome::Duplicate);
    assert_eq!(router.click(&held).await.0, EventOutcome::Billed);
    let applied = router.status().await;
    let agreed = router.until("the replicas have the same checkpoint", |shard| {
        let since = applied[shard.shard as usize].replicas[0].applied_index;
        let index = shard.replicas[0].checkpoint_index;
        index > since && shard.replicas.iter().all(|it| it.checkpoint_index == index)
    });
    for shard in agreed.await {
        let checksum = shard.replicas[0].checkpoint_checksum;
        assert!(shard.replicas.iter().all(|it| it.checkpoint_checksum == checksum));
    }
    cluster.kill(&laggards[0]);
    allot_testkit::run(&mut cluster.server(&laggards[0]), b"").assert_fails(1, "it has format 2");

    cluster.binary = new.into();
    line(&cluster, "certs secrets --revoke serve").ok();
    cluster.until_it_logs(&router.address, "new credentials are in use").await;
    cluster.allot(["status", "--credentials", "secrets/admin.pem"]).ok();
    let restored = Processes::start(new, 1, 1).await;
    let backup = cluster.path("old.allot").display().to_string();
    restored.allot(["restore", &backup, "--json"]).json()["bidders"] == 41
}
