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
#[cfg(debug_assertions)]
mod panics;
mod resharding;
mod surroundings;
mod telemetry;
mod upgrades;

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use allot_api::Client;
use allot_api::v1::BidderUpdate;
use allot_testkit::audit::{GrpcClient, Intensity, Load};
use allot_testkit::{BidderBuilder, Processes, zone_at_noon};
use allot_testkit::{Calls, query};
use futures::future::join_all;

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

/// Asks for ads on `a` through the Rust client until `work` ends. No call may fail, and the ledgers
/// must have exactly the ads that were answered.
async fn without_a_failed_call(
    routers: Vec<Calls>,
    callers: usize,
    work: impl Future<Output = ()>,
) {
    let client = Client::new(routers.iter().map(|router| &router.address)).unwrap();
    let (client, done) = (client.with_deadline(Duration::from_secs(20)), Cell::new(false));
    let call = async |_| {
        let mut sold = 0;
        while !done.get() {
            sold += client.allocate(query("a")).await.unwrap().placements.len() as u64;
        }
        sold
    };
    let work = async {
        work.await;
        done.set(true);
    };
    let (sold, ()) = tokio::join!(join_all((0..callers).map(call)), work);
    let showings = routers[0].report().await.unwrap().iter().map(|row| row.showings).sum::<u64>();
    assert!(showings > 0);
    assert_eq!(showings, sold.iter().sum::<u64>());
}
