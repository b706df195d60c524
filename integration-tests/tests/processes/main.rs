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
use allot_testkit::audit::{GrpcClient, Intensity, Load};
use allot_testkit::{BidderBuilder, Processes, zone_at_noon};

const ALLOT: &str = env!("CARGO_BIN_EXE_allot");

/// A bidder whose day will not end during the test.
fn bidder(id: &str, daily_budget: &str) -> BidderUpdate {
    allot_testkit::bidder(id, daily_budget).in_zone(&zone_at_noon())
}

async fn audited_load(cluster: &Processes) -> Load {
    let client = Arc::new(GrpcClient(cluster.routers.clone()));
    let load = Load::start(client, "load", 1, Intensity::REAL).await.unwrap();
    load.flow(400).await.unwrap();
    load
}
