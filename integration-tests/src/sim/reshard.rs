//! An operator who adds a shard, removes one, or does both, and whose command is often killed.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::ShardReplicas;
use allot_protocol::{PARTITIONS, ShardId};
use allot_router::Router;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::client::SimClient;
use super::faults::millis;
use super::node::boot;
use super::world::{ROUTERS, World};
use crate::audit::{ClusterClient, Violation};

/// Call before faults begin, so that they spare a shard that is to go from the loss of a folder.
pub fn at_random(world: &Arc<World>) -> impl Future<Output = Result<(), Violation>> {
    let shards = world.file.shards().len();
    let goals = match world.draw(|random| random.u8(..4)) {
        0 => vec![shards + 1],
        1 | 2 if shards > 1 => vec![shards - 1],
        _ => vec![shards + 1, shards],
    };
    world.state().lasting_shards = shards.min(goals[0]);
    world.state().final_shards = goals[goals.len() - 1];
    async move {
        for goal in goals {
            sleep(millis(world, 0..2000)).await;
            let done = timeout(Duration::from_secs(150), until_done(world, goal)).await;
            done.map_err(|_| Violation::NoService { doing: "resharding" })??;
        }
        Ok(())
    }
}

async fn until_done(world: &Arc<World>, goal: usize) -> Result<(), Violation> {
    let client = SimClient(Arc::clone(world));
    list(world, goal);
    let router = loop {
        let (router, is_killed) = world.draw(|random| (random.usize(..ROUTERS), random.bool()));
        let time = if is_killed { millis(world, 0..1500) } else { Duration::from_secs(60) };
        if let Ok(Some(Ok(()))) = timeout(time, client.call(router, |it| call(world, it))).await {
            break router;
        }
        world.state().report.interrupted_reshards += 1;
        sleep(millis(world, 0..600)).await;
    };
    world.state().report.reshards += 1;
    switch_off_unlisted(world);
    // A router that has just been restarted knows no layout.
    let shards = client.status(router).await.unwrap_or_default();
    let is_even = shards.len() == goal
        && shards.iter().all(|it| (it.partitions as usize).abs_diff(PARTITIONS / goal) <= 1);
    let is_known = shards.iter().any(|it| it.partitions > 0) && shards.iter().all(|it| it.serving);
    (is_even || !is_known)
        .then_some(())
        .ok_or(Violation::NoService { doing: "spreading partitions" })
}

/// Changes the cluster file, and starts the replicas that are new in it.
pub fn list(world: &Arc<World>, shards: usize) {
    let before = std::mem::replace(&mut world.state().listed, shards);
    for (shard, addresses) in world.listed_file().shards().skip(before) {
        addresses.iter().for_each(|address| world.add_host(address, shard));
        addresses.iter().for_each(|address| boot(world, address));
    }
}

pub async fn call(world: &World, router: Router) -> Result<(), tonic::Status> {
    let wanted =
        world.listed_file().shards().map(|it| ShardReplicas { addresses: it.1.into() }).collect();
    let (reports, _unread) = mpsc::channel(4 * PARTITIONS);
    router.reshard(wanted, &reports).await
}

pub fn switch_off_unlisted(world: &World) {
    let shard = ShardId(world.state().listed);
    let hosts = world.replicas_of(shard);
    world.state().removed.extend((!hosts.is_empty()).then_some(shard));
    hosts.iter().for_each(|address| world.crash(address));
}
