//! The fault simulator: the production router, ledger and replica over a simulated network, disk
//! and clock, under audited load.
//!
//! Everything runs on one thread in Tokio's paused time, and all chance comes from the seed, so one
//! seed gives one run. It leaves out gRPC, sled and raft-engine, which the tests with real
//! processes and the folder's own tests cover.

mod backups;
mod client;
#[cfg(test)]
mod degraded;
mod disk;
#[cfg(test)]
mod elections;
mod faults;
mod founding;
mod holdings;
#[cfg(test)]
mod lost_scripted;
mod lost_shards;
mod network;
mod node;
mod reshard;
#[cfg(test)]
mod reshard_scripted;
#[cfg(test)]
mod scripted;
mod start;
pub mod traffic;
mod world;
mod wrong_clocks;

use std::sync::Arc;
use std::time::Duration;

use self::client::SimClient;
use self::world::World;
use crate::audit::{
    History, Intensity, Ledgers, Load, Market, Restored, Summary, Violation, check,
};

/// What one run did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub audit: Summary,
    pub faults: usize,
    pub snapshots: usize,
    pub member_changes: usize,
    pub reshards: usize,
    /// The calls for them that failed or were given up.
    pub interrupted_reshards: usize,
    pub lost_shards: usize,
    /// Shards that ran on empty folders for a while.
    pub empty_twins: usize,
    /// Shards whose clocks were all wrong.
    pub wrong_clocks: usize,
    pub restores: usize,
    /// Of moves and restores.
    pub midnights_between_parts: usize,
}

/// A run that is yet to be checked.
#[derive(Clone)]
pub struct RunRecord {
    pub market: Market,
    pub history: History,
    pub ledgers: Ledgers,
    pub least_placements: usize,
    pub restored: Option<Restored>,
    report: Report,
}

impl RunRecord {
    pub fn check(&self) -> Result<Report, Violation> {
        let audit = check(&self.market, &self.history, &self.ledgers, self.least_placements)?;
        self.restored
            .iter()
            .try_for_each(|restored| restored.check(&self.market, &self.history))?;
        Ok(Report { audit, restores: self.restored.iter().count(), ..self.report.clone() })
    }

    /// A hash of everything that the clients saw.
    pub fn trace(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(format!("{:?}{:?}", self.history, self.ledgers).as_bytes())
    }
}

pub fn run(seed: u64) -> Result<Report, Violation> {
    gather(seed)?.check()
}

pub fn gather(seed: u64) -> Result<RunRecord, Violation> {
    in_paused_time(async {
        let world = World::start(seed);
        let evidence = play(&world).await;
        let mut state = world.state();
        // Tasks and the world hold each other, and this lets them go.
        state.clear();
        state.violation.take().map_or(evidence, Err)
    })
}

fn in_paused_time<T>(run: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().expect("a runtime").block_on(run)
}

async fn play(world: &Arc<World>) -> Result<RunRecord, Violation> {
    let (load_seed, window) = world.draw(|it| (it.u64(..), [5, 30, 600][it.usize(..3)]));
    let intensity = Intensity {
        callers: 6,
        rest: Duration::from_millis(120),
        request_id_window: Duration::from_secs(window),
        least_placements: 200,
    };
    let load = Load::start(Arc::new(SimClient(Arc::clone(world))), "sim", load_seed, intensity);
    let (load, started) = futures::future::join(load, start::in_any_order(world)).await;
    let load = started.and(load)?;
    load.flow(50).await?;
    let (resharding, first_day) = (reshard::at_random(world), world.true_time() / faults::DAY);
    let (inflicted, resharded, lost, repaired, backup) = futures::future::join5(
        faults::inflict(world, Duration::from_secs(12)),
        resharding,
        lost_shards::at_random(world, &load),
        wrong_clocks::at_random(world),
        backups::at_random(world, &load),
    )
    .await;
    let backup = inflicted.and(lost).and(repaired).and(resharded).and(backup)?;
    // A zone may have one more midnight than UTC has had.
    let days = 2 + world.true_time() / faults::DAY - first_day + wrong_clocks::MOST_DAYS_AHEAD;
    load.note_early_days(std::mem::take(&mut world.state().holdings.early), days);
    load.flow(250).await?;
    let (history, ledgers, market, _) = load.finish().await?;
    world.end(Ok(()))?;
    let restored = match backup {
        Some(backup) => Some(backups::restore(world, backup, &market, &history).await?),
        None => None,
    };
    let (least_placements, report) = (intensity.least_placements, world.state().report.clone());
    Ok(RunRecord { market, history, ledgers, least_placements, restored, report })
}
