//! Every replica and router as a process of its own, and what happens when they die.

mod access;
mod backups;
mod certificates;
mod crashes;
mod folders;
mod identity;
mod members;
mod network;
mod outages;
mod surroundings;
mod telemetry;
mod upgrades;

use std::sync::Arc;

use allot_api::v1::BidderUpdate;
use allot_testkit::audit::{GrpcFront, Load, Pace};
use allot_testkit::{BidderBuilder, Processes, zone_at_noon};

const ALLOT: &str = env!("CARGO_BIN_EXE_allot");

/// A bidder whose day will not end during the test.
fn bidder(id: &str, daily_budget: &str) -> BidderUpdate {
    allot_testkit::bidder(id, daily_budget).in_zone(&zone_at_noon())
}

async fn audited_load(cluster: &Processes) -> Load {
    let front = Arc::new(GrpcFront(cluster.routers.clone()));
    let load = Load::start(front, "load", 1, Pace::REAL).await.unwrap();
    load.flow(400).await.unwrap();
    load
}
