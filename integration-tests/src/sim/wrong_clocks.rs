//! A shard whose clocks are all wrong for a while, and the operator's repair.

use std::sync::Arc;
use std::time::Duration;

use allot_protocol::ShardId;
use tokio::time::{sleep, timeout};

use super::client::SimClient;
use super::faults::{DAY, millis};
use super::world::{ROUTERS, World};
use crate::audit::Violation;

pub const MOST_DAYS_AHEAD: i64 = 3;
/// Until no replica has a reading of another's wrong clock.
const OLD_READINGS: Duration = Duration::from_secs(4);

pub async fn at_random(world: &Arc<World>) -> Result<(), Violation> {
    if world.draw(|random| random.u8(..3)) > 0 {
        return Ok(());
    }
    sleep(millis(world, 0..6000)).await;
    let lasting = world.state().lasting_shards;
    let shard = ShardId(world.draw(|random| random.usize(..lasting)));
    if !world.state().skewed.insert(shard) {
        return Ok(());
    }
    let errors = [MOST_DAYS_AHEAD * DAY, MOST_DAYS_AHEAD * DAY, DAY, 3600, -3600];
    let error = world.draw(|random| errors[random.usize(..errors.len())]);
    world.state().report.wrong_clocks += 1;
    world.state().holdings.set_ahead(shard, error > 0);
    set_clocks(world, shard, error);
    sleep(millis(world, 200..4000)).await;
    set_clocks(world, shard, 0);

    let repairs = async {
        repair(world).await;
        sleep(OLD_READINGS).await;
        repair(world).await;
    };
    let repaired = timeout(Duration::from_secs(150), repairs).await;
    world.state().skewed.remove(&shard);
    world.state().holdings.set_ahead(shard, false);
    repaired.map_err(|_| Violation::NoService { doing: "repairing a clock" })
}

fn set_clocks(world: &World, shard: ShardId, error: i64) {
    let hosts = &mut world.state().hosts;
    hosts.values_mut().filter(|host| host.shard == shard).for_each(|host| host.clock_error = error);
}

/// Runs `clock repair` until it works.
async fn repair(world: &Arc<World>) {
    let client = SimClient(Arc::clone(world));
    for router in (0..ROUTERS).cycle() {
        sleep(millis(world, 0..500)).await;
        if let Some(Ok(_)) =
            client.call(router, |router| async move { router.repair_clock().await }).await
        {
            return;
        }
    }
}
