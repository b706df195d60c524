//! The scenarios, and the fault that each inflicts.

use allot_api::v1::{ReplicaRole, ShardStatus};
use allot_testkit::audit::{Load, Violation};
use allot_testkit::{eventually, query};

use crate::compose::{Compose, ROUTERS, SHARDS, docker};
use crate::squatters::Addresses;
use crate::{reshard, restarts, squatters};

/// `upgrade` is last, because the first image cannot join the cluster after it.
pub const SCENARIOS: [&str; 12] = [
    "kill-leader",
    "kill-router",
    "pause-leader",
    "cut-leader-from-peers",
    "lose-shard",
    "restart-everything",
    "rolling-restart",
    "wipe-volume",
    "new-address",
    "new-credentials",
    "reshard",
    "upgrade",
];
/// How many answers must come before, during and after a fault.
pub const ANSWERS: usize = 600;

pub async fn inflict(cluster: &Compose, name: &str, load: &Load) -> Result<(), Violation> {
    let (router, leader) = (&cluster.routers[0], cluster.leader(0).await);
    let container = cluster.container(leader);
    let address = format!("{leader}:7411");
    let fails_over = async || {
        router
            .until("another replica leads", |shard| shard.serving && shard.leader != address)
            .await;
        load.flow(ANSWERS).await
    };
    match name {
        "kill-leader" => {
            cluster.each("kill", &[leader]);
            fails_over().await?;
            cluster.each("start", &[leader]);
        }
        "kill-router" => {
            for (killed, service) in ROUTERS.into_iter().enumerate() {
                // Calls pile up in it while it is paused, so the kill is sure to cut some off.
                cluster.each("pause", &[service]);
                load.flow(20).await?;
                cluster.each("unpause", &[service]);
                cluster.each("kill", &[service]);
                load.flow(ANSWERS).await?;
                cluster.each("start", &[service]);
                cluster.routers[killed].until_whole().await;
            }
        }
        "pause-leader" => {
            cluster.each("pause", &[leader]);
            fails_over().await?;
            cluster.each("unpause", &[leader]);
        }
        "cut-leader-from-peers" => {
            docker(["network", "disconnect", &cluster.named("peers"), &container]);
            fails_over().await?;
            let answers = |shard: &ShardStatus| {
                shard.replicas.iter().all(|it| it.role() != ReplicaRole::Unreachable)
            };
            router.until("the router still reaches every replica", answers).await;
            docker(["network", "connect", "--alias", leader, &cluster.named("peers"), &container]);
        }
        "lose-shard" => {
            cluster.each("kill", &SHARDS[0]);
            load.flow(ANSWERS).await?;
            assert!(router.allocate(query("nobody bids on this")).await.partial);
            cluster.each("start", &SHARDS[0]);
        }
        "restart-everything" => restarts::all_at_once(cluster).await,
        "rolling-restart" => restarts::one_at_a_time(cluster).await,
        "wipe-volume" => {
            cluster.wipe(&[leader]);
            cluster.compose(["up", "--detach", leader]);
            let waits = |shard: &ShardStatus| {
                shard.replicas.iter().any(|it| it.role() == ReplicaRole::Waiting)
            };
            router.until("the wiped replica waits", |shard| shard.shard != 0 || waits(shard)).await;
            cluster.allot(["member", "replace", &address]);
            router.lead(&address).await;
        }
        "new-address" => {
            let before = Addresses::of(cluster, &[leader]);
            cluster.each("kill", &[leader]);
            before.occupy(cluster);
            fails_over().await?;
            cluster.each("start", &[leader]);
            before.assert_all_changed();
            cluster.until_whole().await;
            router.lead(&address).await;
            squatters::remove(cluster);
        }
        "new-credentials" => {
            let secrets = cluster.secrets().display().to_string();
            cluster.allot(["certs", &secrets, "--renew", "--revoke", "serve"]);
            let has_read = async || {
                let logs = cluster.compose(["logs", "--no-color"]);
                let count = logs.matches("new credentials are in use").count();
                (count >= Compose::services().len()).then_some(())
            };
            eventually("every server has read its file", has_read).await;
        }
        "reshard" => reshard::there_and_back(cluster, load).await?,
        "upgrade" => {
            let before = router.until_serving().await[0].version;
            cluster.upgrade();
            cluster.allot(["upgrade", "finalize"]);
            router.until("the data is upgraded", |shard| shard.version == before + 1).await;
        }
        _ => unreachable!("the names were checked"),
    }
    Ok(())
}
