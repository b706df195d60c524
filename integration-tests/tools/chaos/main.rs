//! Chaos on the Compose cluster. Each scenario runs under load, and the auditor checks it.
//!
//!     cargo build --release
//!     cargo run --release -p allot-tools --bin chaos -- target/release/allot [SCENARIO]...

mod compose;

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use allot_api::v1::{ReplicaRole, ShardStatus};
use allot_testkit::audit::{GrpcClient, Intensity, Load, Summary, Violation};
use allot_testkit::{eventually, query};

use crate::compose::{Compose, ROUTERS, SHARDS, docker};

const SCENARIOS: [&str; 11] = [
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
    "upgrade",
];
/// How many answers must come before, during and after a fault.
const ANSWERS: usize = 600;

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let Some((binary, chosen)) = arguments
        .split_first()
        .filter(|(_, chosen)| chosen.iter().all(|it| SCENARIOS.contains(&it.as_str())))
    else {
        eprintln!("usage: chaos PATH/TO/allot [{}]...", SCENARIOS.join(" | "));
        return ExitCode::from(2);
    };
    let run = async {
        let cluster = Compose::up(Path::new(binary)).await;
        let (mut passed, mut failed) = (0, 0);
        for (seed, name) in
            (0..).zip(SCENARIOS).filter(|it| chosen.is_empty() || chosen.contains(&it.1.into()))
        {
            let result = audited(&cluster, name, seed).await;
            println!("{name}: {result:?}");
            *if result.is_ok() { &mut passed } else { &mut failed } += 1;
        }
        println!("{passed} passed, {failed} failed");
        ExitCode::from(u8::from(failed > 0))
    };
    // Dropping the run removes its containers.
    tokio::select! {
        code = run => code,
        _ = tokio::signal::ctrl_c() => ExitCode::FAILURE,
    }
}

async fn audited(cluster: &Compose, name: &str, seed: u64) -> Result<Summary, Violation> {
    let load =
        Load::start(Arc::new(GrpcClient(cluster.routers.clone())), name, seed, Intensity::REAL)
            .await?;
    load.flow(ANSWERS).await?;
    inflict(cluster, name, &load).await?;
    cluster.until_whole().await;
    load.flow(ANSWERS).await?;
    load.audit().await
}

async fn inflict(cluster: &Compose, name: &str, load: &Load) -> Result<(), Violation> {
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
        "restart-everything" => {
            cluster.each("kill", &Compose::services());
            cluster.each("start", &Compose::services());
        }
        "rolling-restart" => {
            for service in Compose::services() {
                cluster.each("stop", &[service]);
                assert_eq!(
                    cluster.inspect(service, "{{.State.ExitCode}}"),
                    "0",
                    "{service} drains"
                );
                cluster.each("start", &[service]);
                cluster.until_whole().await;
            }
        }
        "wipe-volume" => {
            docker(["rm", "--force", &container]);
            docker(["volume", "rm", &cluster.named(leader)]);
            cluster.compose(["up", "--detach", leader]);
            let waits = |shard: &ShardStatus| {
                shard.replicas.iter().any(|it| it.role() == ReplicaRole::Waiting)
            };
            router.until("the wiped replica waits", |shard| shard.shard != 0 || waits(shard)).await;
            cluster.allot(["member", "replace", &address]);
            router.lead(&address).await;
        }
        "new-address" => {
            let addresses = || {
                cluster.inspect(leader, "{{range .NetworkSettings.Networks}}{{.IPAddress}} {{end}}")
            };
            let (before, squatter) = (addresses(), cluster.squatter());
            cluster.each("kill", &[leader]);
            // Another container takes the addresses that it had.
            let squat = ["dev", "--shards", "1", "--replicas", "1"];
            docker(
                [
                    "create",
                    "--name",
                    &squatter,
                    "--network",
                    &cluster.named("peers"),
                    &cluster.project,
                ]
                .into_iter()
                .chain(squat),
            );
            docker(["network", "connect", &cluster.named(&format!("to-{leader}")), &squatter]);
            docker(["start", &squatter]);
            fails_over().await?;
            cluster.each("start", &[leader]);
            let after = addresses();
            assert!(
                before.split(' ').all(|old| after.split(' ').all(|new| new != old)),
                "{before} to {after}"
            );
            cluster.until_whole().await;
            router.lead(&address).await;
            docker(["rm", "--force", &squatter]);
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
