//! A backup that is taken among the faults, and its restore into a cluster of another shape.

use std::sync::Arc;
use std::time::Duration;

use allot_router::Router;
use futures::future::join;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::client::SimClient;
use super::faults::millis;
use super::world::{ROUTERS, World};
use crate::audit::{History, Load, Market, Restored, Span, Violation};

/// Long enough for every replica to write a checkpoint at the same entry.
const CHECKPOINT_TIME: Duration = Duration::from_secs(10);

pub struct Backup {
    file: Vec<u8>,
    span: Span,
}

pub async fn at_random(world: &Arc<World>, load: &Load) -> Result<Option<Backup>, Violation> {
    if world.draw(|random| random.u8(..3)) > 0 {
        return Ok(None);
    }
    sleep(millis(world, 0..10_000)).await;
    let client = SimClient(Arc::clone(world));
    let tries = async {
        loop {
            let (start, router) = (load.elapsed(), world.draw(|random| random.usize(..ROUTERS)));
            if let Ok(Some(Some(file))) =
                timeout(Duration::from_secs(20), client.call(router, take)).await
            {
                return Some(Backup { file, span: start..load.elapsed() });
            }
            sleep(millis(world, 0..500)).await;
        }
    };
    timeout(Duration::from_secs(300), tries)
        .await
        .map_err(|_| Violation::NoService { doing: "taking a backup" })
}

pub async fn take(router: Router) -> Option<Vec<u8>> {
    let ((sender, mut chunks), mut file) = (mpsc::channel(2), Vec::new());
    let writing = async move { router.backup(&sender).await };
    let reading = async {
        while let Some(Ok(allot_api::v1::BackupResponse { chunk })) = chunks.recv().await {
            file.extend(chunk);
        }
    };
    join(writing, reading).await.0.ok().map(|()| file)
}

/// The restore is interrupted now and then, and midnight may pass between its parts.
pub async fn restore(
    old: &World,
    backup: Backup,
    market: &Market,
    history: &History,
) -> Result<Restored, Violation> {
    let (seed, shards, replicas) =
        old.draw(|random| (random.u64(..), random.usize(1..=3), [1, 1, 3][random.usize(..3)]));
    let world = World::with_shape(seed, shards, replicas);
    world.state().epoch = old.true_time();
    world.state().has_faults = true;
    world.cut_into_parts(world.draw(|random| [None, Some(2000), Some(80)][random.usize(..3)]));
    let client = SimClient(Arc::clone(&world));
    let restoring = async {
        for (router, time) in [(1, millis(&world, 0..2000)), (0, Duration::from_secs(60))] {
            let restore = |router: Router| {
                let file = backup.file.clone();
                async move { router.restore(file).await }
            };
            if let (0, Ok(None | Some(Err(_))) | Err(_)) =
                (router, timeout(time, client.call(router, restore)).await)
            {
                return Err(Violation::NoService { doing: "restoring" });
            }
        }
        let restored = Restored::read(&client, market, history, backup.span.clone()).await;
        if replicas > 1 {
            sleep(CHECKPOINT_TIME).await;
        }
        restored
    };
    let restored = restoring.await;
    old.state().report.midnights_between_parts += world.state().report.midnights_between_parts;
    world.end(restored).map_err(|violation| Violation::AfterRestore(violation.into()))
}
