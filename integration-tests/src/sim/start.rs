//! A cluster's first minute: replicas start and stop in any order, and a folder may be lost.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::ShardId;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::faults::{millis, repair};
use super::node::boot;
use super::world::World;
use crate::audit::Violation;

pub async fn in_any_order(world: &Arc<World>) -> Result<(), Violation> {
    let shards = world.file.shards().map(|(shard, replicas)| start_shard(world, shard, replicas));
    let started = timeout(Duration::from_secs(80), join_all(shards)).await;
    started.map_err(|_| Violation::NoService { doing: "founding" }).map(drop)
}

async fn start_shard(world: &Arc<World>, shard: ShardId, replicas: &[String]) {
    let steps = world.draw(|random| random.choice([0, 4, 4, 6]).unwrap_or(0));
    let loss_at = world.draw(|random| random.usize(..=steps));
    let pick = || &replicas[world.draw(|random| random.usize(..replicas.len()))];
    for step in 0..steps {
        if step == loss_at {
            world.add_host(pick(), shard);
        }
        // A bare majority is what can do harm, so that is what runs most often.
        let mut order = replicas.to_vec();
        let running = world.draw(|random| {
            random.shuffle(&mut order);
            if random.u8(..5) == 0 { order.len() } else { order.len() / 2 + 1 }
        });
        order[running..].iter().for_each(|address| world.crash(address));
        order[..running].iter().for_each(|address| boot(world, address));
        let most = world.draw(|random| random.choice([20, 200, 1500]).unwrap_or(1));
        sleep(millis(world, 0..most)).await;
    }
    finish(world, shard, replicas).await;
}

/// Starts them all, and repairs the shard as the manual says.
async fn finish(world: &Arc<World>, shard: ShardId, replicas: &[String]) {
    loop {
        for address in replicas {
            boot(world, address);
            sleep(millis(world, 0..60)).await;
        }
        let identity = |address: &String| world.state().hosts[address].identity.clone();
        while replicas.iter().any(|address| identity(address).applying) {
            sleep(Duration::from_millis(50)).await;
        }
        let waiting: Vec<_> =
            replicas.iter().filter(|it| identity(it).founders.is_empty()).collect();
        if 2 * waiting.len() < replicas.len() {
            for address in waiting {
                repair(world, address, address).await;
            }
            return;
        }
        // The auditor finds out if the shard had served.
        replicas.iter().for_each(|address| world.add_host(address, shard));
        world.state().acted.retain(|(of, _), _| of.0 != shard);
    }
}
