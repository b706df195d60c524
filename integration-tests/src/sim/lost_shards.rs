//! Shards that come up on empty folders: for a while, as when their volumes are not mounted, or for good.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::ChangeMembersRequest;
use allot_protocol::ShardId;
use futures::future::join;
use tokio::time::{sleep, timeout};

use super::faults::{change_members, millis, partition};
use super::node::boot;
use super::world::{Host, ROUTERS, World, router_name};
use crate::audit::{Load, Violation};

/// One after another, since a cluster whose shards are all empty is a new one.
pub async fn at_random(world: &Arc<World>, load: &Load) -> Result<(), Violation> {
    for _ in 0..world.draw(|random| [0, 1, 1, 2][random.usize(..4)]) {
        sleep(millis(world, 0..4000)).await;
        let victims = pick(world).await;
        if victims.is_empty() {
            continue;
        } else if world.draw(|random| random.u8(..3)) == 0 {
            unmount(world, victims[0]).await;
        } else {
            let repaired = timeout(Duration::from_secs(150), lose(world, load, &victims)).await;
            repaired.map_err(|_| Violation::NoService { doing: "accepting a lost shard" })??;
        }
        world.state().under_repair.retain(|shard| !victims.contains(shard));
    }
    Ok(())
}

/// Mostly waits for a move, and picks a shard that knows of it. Now and then it picks two.
async fn pick(world: &World) -> Vec<ShardId> {
    let mut loading = world.state().loading.subscribe();
    let patience = if world.draw(|random| random.u8(..4)) == 0 {
        Duration::ZERO
    } else {
        Duration::from_secs(3)
    };
    let is_moving = timeout(patience, loading.changed()).await.is_ok();
    if is_moving {
        sleep(millis(world, 0..12)).await;
    }
    let state = &mut *world.state();
    let is_fit = |shard: &ShardId| {
        // Every router's file must list a shard that is left, and the operator must not be switching it off.
        let stays = match shard.0 < state.lasting_shards {
            true => state.lasting_shards > 1,
            false => {
                shard.0 < state.final_shards
                    && state.holdings.has_adopted(state.founding_of(*shard))
            }
        };
        stays && !state.under_repair.contains(shard)
    };
    let mut fit: Vec<_> =
        (0..world.grown_file.shards().len()).map(ShardId).filter(is_fit).collect();
    state.random.shuffle(&mut fit);
    fit.sort_by_key(|shard| {
        is_moving && *shard != ShardId::FIRST && !loading.borrow().contains(shard)
    });
    fit.truncate(if state.lasting_shards > 2 && state.random.u8(..3) == 0 { 2 } else { 1 });
    state.under_repair.extend(&fit);
    fit
}

/// Gives the machines that the shard had, and the addresses of the new ones.
pub fn found_anew(world: &Arc<World>, shard: ShardId) -> (BTreeMap<String, Host>, &[String]) {
    world.replicas_of(shard).iter().for_each(|address| world.crash(address));
    let old = world.state().hosts.extract_if(.., |_, host| host.shard == shard).collect();
    let founding = world.draw(|random| random.u32(1..));
    world.state().foundings.insert(shard, founding);
    let addresses =
        world.grown_file.shards().nth(shard.0).map_or(&[][..], |(_, addresses)| addresses);
    addresses.iter().for_each(|address| world.add_host(address, shard));
    addresses.iter().for_each(|address| boot(world, address));
    (old, addresses)
}

/// Restarts routers, which may then hear from the empty shard before any other.
async fn restart_routers(world: &Arc<World>, empty: &[String]) {
    sleep(millis(world, 0..1500)).await;
    let restarted: Vec<_> = (0..ROUTERS).filter(|_| world.draw(|random| random.bool())).collect();
    restarted.iter().for_each(|router| world.kill_router(*router));
    restarted.iter().for_each(|router| world.start_router(*router));
    let others: Vec<_> =
        world.state().hosts.keys().filter(|address| !empty.contains(address)).cloned().collect();
    let links = restarted
        .iter()
        .flat_map(|router| others.iter().map(|address| (router_name(*router), address.clone())));
    partition(world, links.collect(), millis(world, 0..700)).await;
}

/// Nothing may be lost by this.
async fn unmount(world: &Arc<World>, shard: ShardId) {
    world.state().report.empty_twins += 1;
    let (_, founding) = world.state().founding_of(shard);
    let (real, twins) = found_anew(world, shard);
    restart_routers(world, twins).await;
    twins.iter().for_each(|address| world.crash(address));
    world.state().hosts.retain(|_, host| host.shard != shard);
    world.state().foundings.insert(shard, founding);
    for (address, host) in real {
        // Whatever had set its clock wrong has set the twin's right.
        world.state().hosts.insert(address.clone(), Host { clock_error: 0, ..host });
        boot(world, &address);
    }
}

/// Loses shards at once, and repairs the cluster as the manual says.
async fn lose(world: &Arc<World>, load: &Load, shards: &[ShardId]) -> Result<(), Violation> {
    let mut twins = Vec::new();
    for &shard in shards {
        let loss = {
            let state = &mut *world.state();
            state.report.lost_shards += 1;
            state.holdings.lose(state.founding_of(shard), load.market())
        };
        load.note_loss(loss);
        twins.push(found_anew(world, shard).1);
    }
    restart_routers(world, &twins.concat()).await;
    let accepts = async {
        for addresses in twins {
            accept(world, &addresses[world.draw(|random| random.usize(..addresses.len()))]).await;
        }
    };
    join(load.put_prepaid_budgets(world.draw(|random| random.fork())), accepts).await;
    load.import_again().await
}

/// Runs `member accept` until it works. Some of the calls are killed.
async fn accept(world: &Arc<World>, address: &str) {
    let request = ChangeMembersRequest { accept: address.into(), ..Default::default() };
    loop {
        let (router, is_killed) =
            world.draw(|random| (random.usize(..ROUTERS), random.u8(..4) == 0));
        let time = if is_killed { millis(world, 0..200) } else { Duration::from_secs(40) };
        if change_members(world, router, request.clone(), time).await {
            return;
        }
        if is_killed {
            world.kill_router(router);
            world.start_router(router);
        }
        sleep(millis(world, 0..300)).await;
    }
}
