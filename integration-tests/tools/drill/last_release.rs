//! The rolling upgrade from version 2, with a build of commit 82a72ab, under the auditor's load.

use std::path::Path;
use std::sync::Arc;

use allot_net::ClusterFile;
use allot_testkit::Processes;
use allot_testkit::audit::{GrpcClient, Intensity, Load};

const ANSWERS: usize = 1500;

async fn restart(cluster: &mut Processes, binary: &Path, addresses: &[String]) {
    cluster.binary = binary.into();
    for address in addresses {
        cluster.signal(address, "TERM");
        cluster.exit_of(address).await;
        cluster.start_all().await;
    }
}

async fn reshard(cluster: &Processes, router: usize, shards: usize) {
    let file = ClusterFile::new(cluster.replicas[..shards].to_vec());
    cluster.routers[router].reshard(&file).await.expect("the reshard ends");
}

/// Panics at the first thing that is wrong. The auditor compares the checkpoints of old and new replicas, while
/// old and new routers move bidders between wallets and shards.
pub async fn run(new: &Path, old: &Path) -> bool {
    let mut cluster = Processes::start(old, 2, 3).await;
    let load = start_load(&cluster, "upgrading").await;
    let flow = async || load.flow(ANSWERS).await.expect("queries are answered");
    flow().await;
    cluster.list_another_shard();
    reshard(&cluster, 0, 3).await;

    let first: Vec<_> = cluster
        .replicas
        .iter()
        .map(|shard| shard[0].clone())
        .chain([cluster.routers[0].address.clone()])
        .collect();
    restart(&mut cluster, new, &first).await;
    cluster.allot(["upgrade", "finalize"]).assert_fails(1, "runs version 2");
    for (place, router) in [(0, 0), (1, 1)] {
        for shard in &cluster.replicas {
            cluster.routers[router].lead(&shard[place]).await;
        }
        flow().await;
    }
    cluster.routers[0].lead(&cluster.replicas[0][0]).await;
    reshard(&cluster, 0, 2).await;
    cluster.kill_last_shard();
    cluster.list_shards(2);
    flow().await;

    let all = cluster.addresses();
    for binary in [new, old, new] {
        restart(&mut cluster, binary, &all).await;
        flow().await;
    }
    assert_eq!(cluster.allot(["upgrade", "finalize", "--json"]).json()["version"], 3);
    flow().await;
    let is_upgraded = passes(load).await;

    // The new third shard has a log of its own, which one audit would compare with the earlier one's.
    let load = start_load(&cluster, "upgraded").await;
    cluster.list_another_shard();
    reshard(&cluster, 1, 3).await;
    load.flow(ANSWERS).await.expect("queries are answered");
    passes(load).await && is_upgraded
}

async fn start_load(cluster: &Processes, name: &str) -> Load {
    let client = Arc::new(GrpcClient(cluster.routers.clone()));
    Load::start(client, name, 2, Intensity::REAL).await.expect("the load starts")
}

async fn passes(load: Load) -> bool {
    load.audit()
        .await
        .inspect(|summary| println!("{summary:?}"))
        .inspect_err(|violation| println!("{violation:?}"))
        .is_ok()
}
